//! The condition variable, between a producer and consumers of items.
//!
//! The model has one object, so the lock is left out: the count of items changes atomically, and a
//! consumer looks at it again once it is in the queue, which is what holding the lock until then does.

use deltalock_layout::Id;
use deltalock_model::Fault::{DroppedWake, MarkDiesWithWaiter, NoDeathWatch};
use deltalock_model::Start::{HeirOf, WhenReady};
use deltalock_model::Wait::{self, Forever, Never, Timeout};
use deltalock_model::algorithms::machine::{Machine, Memory, Rank};
use deltalock_model::algorithms::signal::condvar::{self, Ending};
use deltalock_model::algorithms::{lock::loan, signal::partner::Partner};
use deltalock_model::programs::heir;
use deltalock_model::specs::{Facts, Spec, Verdict};
use deltalock_model::{Cells, Grant, Mark, Op, Replay, Scenario};

/// Takes one item. `first` lets the others start once it waits.
fn consumer(wait: Wait, first: bool) -> impl Fn(&Replay<'_>) + Clone {
    consumer_with(wait, first, None)
}

/// The same, with the process of this number for its partner.
fn consumer_with(wait: Wait, first: bool, partner: Option<usize>) -> impl Fn(&Replay<'_>) + Clone {
    move |m| {
        let partner = partner.map(|p| Partner { who: Id(m.load(&m.view().slot(p).id)), lock: 2 });
        let items = &m.data()[0];
        let take = || {
            m.repeat(|| match m.load(items) {
                0 => Some(false),
                count => m.cas(items, count, count - 1).then_some(true),
            })
        };
        m.repeat(|| {
            let waiter = condvar::begin(m);
            if first {
                m.mark(Mark::Ready);
            }
            let has_one = take();
            let ending = m.operation(if has_one { Never } else { wait }, || {
                condvar::wait(m, waiter, partner, || false)
            });
            // A death on the way to the lock must be noticed without a timer, as one inside is.
            m.mark(Mark::Enter(Grant::default()));
            m.rest();
            m.mark(Mark::Leave { orderly: true });
            let took = !has_one && ending != Ending::GaveUp && take();
            if ending == Ending::Notified {
                m.part(|| condvar::finish(m, !has_one));
            }
            (has_one || took || ending == Ending::GaveUp).then_some(())
        });
        m.mark(Mark::Idle);
    }
}

fn producer(items: u64, all: bool) -> impl Fn(&Replay<'_>) {
    move |m| {
        m.add(&m.data()[0], items);
        if all {
            condvar::notify_all(m, |_| false)
        } else {
            condvar::notify_one(m, |_| false)
        }
        m.mark(Mark::Won);
    }
}

/// In the end no item is left while a consumer waits, unless the producer died before its
/// notification had any effect.
#[derive(Clone, Copy, Default, Hash)]
struct Consumed {
    /// A bit for each consumer that is still there.
    waiting: u8,
    producer: usize,
    notified: bool,
    excused: bool,
}

impl Consumed {
    fn new(consumers: &[usize], producer: usize) -> Self {
        Self { waiting: consumers.iter().map(|p| 1 << p).sum(), producer, ..Self::default() }
    }
}

impl Spec for Consumed {
    fn mark(&mut self, p: usize, mark: Mark, _: &Facts<'_>) -> Verdict {
        self.notified |= mark == Mark::Won;
        self.waiting &= !(u8::from(mark == Mark::Idle) << p);
        Ok(())
    }

    fn step(&mut self, p: usize, op: Op, result: u64, _: &Facts<'_>) -> Verdict {
        let cells = Cells::get();
        let marks = matches!(op, Op::Cas(cell, ..) if result != 0 && cells.name(cell).starts_with("signal"));
        self.notified |=
            p == self.producer && (marks || op == Op::Add(cells.of(&cells.registers().x), 1));
        Ok(())
    }

    fn crash(&mut self, p: usize) {
        self.waiting &= !(1 << p);
        self.excused |= p == self.producer && !self.notified;
    }

    fn stop(&mut self, p: usize) {
        self.crash(p);
    }

    fn is_content(&self, facts: &Facts<'_>) -> bool {
        let cells = Cells::get();
        self.excused || self.waiting == 0 || facts.value(cells.of(&cells.data[0])) == 0
    }
}

fn one_consumer(all: bool) -> Scenario {
    Scenario::new("consumer and producer")
        .process(consumer(Forever, false))
        .endless()
        .process(producer(1, all))
}

#[test]
fn no_wake_up_is_lost() {
    for all in [false, true] {
        one_consumer(all).restless().holds(Consumed::new(&[0], 1));
        one_consumer(all).crashes(1).patient().holds(Consumed::new(&[0], 1));
        one_consumer(all).hangs(1).holds(Consumed::new(&[0], 1));
        one_consumer(all).fault(DroppedWake).fails(Consumed::new(&[0], 1), "dead end");
    }
}

/// The producer notifies as the holder of the consumers' lock, and `releases` it or stays for ever.
fn with_a_partner(consumers: usize, all: bool, releases: bool) -> Scenario {
    let producer = move |m: &Replay<'_>| {
        m.add(&m.data()[0], 1);
        match all {
            true => condvar::notify_all(m, |_| true),
            false => condvar::notify_one(m, |_| true),
        }
        m.mark(Mark::Won);
        // A death while it holds must be noticed without a timer.
        m.mark(Mark::Enter(Grant::default()));
        m.rest();
        m.mark(Mark::Leave { orderly: true });
        if releases {
            loan::repay(m);
        }
    };
    let consumer = |first| consumer_with(Forever, first, Some(consumers));
    let scenario = Scenario::new("consumers and their partner").process(consumer(true)).endless();
    // Only a scenario with a rank keeps the word that says what a holder owes.
    match consumers {
        1 => scenario.process(producer).ranked(Rank::RealTime(1)),
        _ => scenario
            .process_from(WhenReady, consumer(false))
            .endless()
            .process_from(WhenReady, producer)
            .ranked(Rank::RealTime(1))
            .hurried(),
    }
}

#[test]
fn a_wake_up_that_is_put_off_comes_at_the_release_or_the_death() {
    let alone = || Consumed::new(&[0], 1);
    for all in [false, true] {
        with_a_partner(1, all, true).restless().holds(alone());
        with_a_partner(1, all, true).crashes(1).patient().holds(alone());
        with_a_partner(1, all, false).fails(alone(), "dead end");
    }
    with_a_partner(1, false, true)
        .crashes(1)
        .patient()
        .fault(NoDeathWatch)
        .fails(alone(), "dead end");
    with_a_partner(2, false, true).crashes(1).patient().holds(both());
}

fn two_consumers(first: Wait, items: u64, all: bool) -> Scenario {
    Scenario::new("two consumers and a producer")
        .process(consumer(first, true))
        .endless()
        .process_from(WhenReady, consumer(Forever, false))
        .endless()
        .process_from(WhenReady, producer(items, all))
        .hurried()
}

fn both() -> Consumed {
    Consumed::new(&[0, 1], 2)
}

#[test]
fn a_dead_waiters_notification_goes_to_another() {
    let scenario = || two_consumers(Forever, 1, false).crashes(1).patient();
    scenario().holds(both());
    scenario().fault(MarkDiesWithWaiter).fails(both(), "dead end");
    scenario().fault(NoDeathWatch).fails(both(), "dead end");
}

#[test]
fn a_stopped_waiters_notification_goes_to_another() {
    two_consumers(Forever, 1, false).stops(1).holds(both());
}

#[test]
fn a_waiter_that_gives_up_takes_no_notification_with_it() {
    two_consumers(Timeout, 1, false).holds(both());
}

#[test]
fn all_are_notified_even_if_the_notifier_dies() {
    two_consumers(Forever, 2, true).crashes(1).patient().holds(both());
}

#[test]
fn a_real_time_waiter_takes_no_earlier_notification() {
    Scenario::new("consumer, later real-time consumer and producer")
        .process(consumer(Forever, true))
        .endless()
        .process_from(WhenReady, consumer(Forever, false))
        .endless()
        .ranked(Rank::RealTime(1))
        .process_from(WhenReady, producer(1, false))
        .hurried()
        .holds(both());
}

/// The second consumer is also the producer, which leaves room for the slot's next participant.
#[test]
fn a_notification_outlives_its_waiters_slot() {
    let both_roles = |m: &Replay<'_>| {
        let waiter = condvar::begin(m);
        m.part(|| producer(1, false)(m));
        m.operation(Forever, || condvar::wait(m, waiter, None, || false));
        m.mark(Mark::Idle);
    };
    let passing_by = |m: &Replay<'_>| {
        let waiter = condvar::begin(m);
        if m.operation(Never, || condvar::wait(m, waiter, None, || false)) == Ending::Notified {
            condvar::finish(m, false);
        }
    };
    Scenario::new("consumer, producer that waits and heir")
        .process(consumer(Forever, true))
        .endless()
        .process_from(WhenReady, both_roles)
        .endless()
        .process_from(HeirOf(0), heir(passing_by))
        .hurried()
        .crashes(1)
        .patient()
        .holds(Consumed::new(&[1], 1));
}
