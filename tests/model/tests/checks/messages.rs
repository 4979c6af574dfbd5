//! The message queue. A message is a number from 1 up, which travels as its length.

use deltalock_model::Fault::{DroppedWake, NoDeathWatch, NoLowering};
use deltalock_model::Start::{HeirOf, Last, WhenReady};
use deltalock_model::Wait::{self, Forever, Never, Timeout};
use deltalock_model::algorithms::machine::{Machine, Memory};
use deltalock_model::algorithms::messages::State;
use deltalock_model::programs::heir;
use deltalock_model::specs::Delivery;
use deltalock_model::{Grant, Mark, Post, Replay, Scenario};
use std::ops::ControlFlow::Continue;

fn send(m: &Replay<'_>, message: u8, wait: Wait) {
    m.part(|| {
        let Some(cell) = m.operation(wait, || m.queue().reserve(m, m.me())) else { return };
        m.mark(Mark::Post(Post::Sending(message)));
        m.queue().send(m, m.me(), cell, message.into());
        m.mark(Mark::Post(Post::Sent(message)));
    });
}

/// Receives one message, and says whether there was one. It is then done, or given back.
fn receive(m: &Replay<'_>, wait: Wait, is_done: bool) -> bool {
    m.part(|| {
        let queue = m.queue();
        m.mark(Mark::Post(Post::Asking));
        let Some(cell) = m.operation(wait, || queue.receive(m, m.me())) else {
            m.mark(Mark::Post(Post::Nothing));
            return false;
        };
        let [message, attempt] =
            [queue.cells.length(cell), queue.cells.attempt(cell)].map(|it| m.load(it) as u8);
        m.mark(Mark::Post(Post::Received { message, attempt }));
        // A death while it works must be noticed without a timer.
        m.mark(Mark::Enter(Grant::default()));
        m.rest();
        m.mark(Mark::Leave { orderly: true });
        m.mark(Mark::Post(Post::Finishing { is_done }));
        if is_done {
            queue.free(m, cell, State::Taken(m.me()));
        } else {
            queue.give_back(m, m.me(), cell);
        }
        m.mark(Mark::Post(Post::Finished));
        true
    })
}

fn sender(messages: &'static [u8], wait: Wait) -> impl Fn(&Replay<'_>) + Clone {
    move |m| messages.iter().for_each(|&message| send(m, message, wait))
}

/// Sends before the others start, and then goes on as `program`.
fn having_sent(messages: &'static [u8], program: impl Fn(&Replay<'_>)) -> impl Fn(&Replay<'_>) {
    move |m| {
        sender(messages, Never)(m);
        m.mark(Mark::Ready);
        program(m);
    }
}

fn receiver(count: usize, wait: Wait) -> impl Fn(&Replay<'_>) + Clone {
    move |m| (0..count).for_each(|_| _ = receive(m, wait, true))
}

/// Receives for ever.
fn worker(m: &Replay<'_>) {
    m.iterate((), |()| {
        receive(m, Forever, true);
        Continue::<(), _>(())
    });
}

/// Tries until it finds nothing.
fn drainer(m: &Replay<'_>) {
    m.repeat(|| (!receive(m, Never, true)).then_some(()));
}

fn through_one_cell() -> Scenario {
    Scenario::new("two messages through one cell")
        .cells(1)
        .process(sender(&[1, 2], Forever))
        .process(receiver(2, Forever))
}

#[test]
fn a_sender_and_a_receiver_wake_each_other() {
    through_one_cell().restless().holds(Delivery::default());
    through_one_cell().rosters().holds(Delivery::default());
    through_one_cell().fault(DroppedWake).fails(Delivery::default(), "dead end");
}

#[test]
fn a_death_at_any_step_loses_nothing() {
    Scenario::new("sender, receiver and latecomer")
        .cells(2)
        .process(sender(&[1, 2], Never))
        .process(|m| _ = [false, true].map(|is_done| receive(m, Never, is_done)))
        .process_from(Last, drainer)
        .crashes(2)
        .holds(Delivery::default().drained_by(2));
}

/// The second sender's receive passes the ticket of the first, which must then lower `head`.
#[test]
fn a_slow_sender_is_passed_and_still_delivered() {
    let scenario = || {
        Scenario::new("two senders, of which one receives, and a latecomer")
            .cells(2)
            .process(sender(&[1], Never))
            .process(|m| _ = (send(m, 2, Never), receive(m, Never, true)))
            .process_from(Last, drainer)
    };
    let spec = Delivery::default().drained_by(2);
    scenario().crashes(1).holds(spec);
    scenario().fault(NoLowering).fails(spec, "a waiting message is not received");
}

#[test]
fn a_sender_that_stops_at_any_step_holds_up_no_other() {
    Scenario::new("two senders, and a latecomer")
        .cells(2)
        .process(sender(&[1], Never))
        .process(sender(&[2], Never))
        .process_from(Last, drainer)
        .hangs(1)
        .holds(Delivery::default().drained_by(2));
}

#[test]
fn a_receiver_that_stops_at_any_step_keeps_only_its_own() {
    Scenario::new("two receivers that try")
        .cells(2)
        .process(having_sent(&[1, 2], |m| _ = receive(m, Never, false)))
        .process_from(WhenReady, receiver(2, Never))
        .process_from(Last, drainer)
        .hangs(1)
        .holds(Delivery::default().drained_by(2));
}

fn worker_beside_a_mortal() -> Scenario {
    Scenario::new("receiver and worker")
        .cells(1)
        .process(having_sent(&[1], |m| _ = receive(m, Never, true)))
        .process_from(WhenReady, worker)
        .endless()
        .crashes(1)
        .patient()
}

#[test]
fn a_sleeping_worker_gets_a_dead_receivers_message() {
    let spec = Delivery::default().drained_by(1);
    worker_beside_a_mortal().holds(spec);
    worker_beside_a_mortal().rosters().holds(spec);
    worker_beside_a_mortal().fault(NoDeathWatch).fails(spec, "dead end");
}

#[test]
fn a_dead_members_slot_is_reused() {
    Scenario::new("receiver and its heir")
        .cells(2)
        .process(having_sent(&[1, 2], receiver(1, Never)))
        .process_from(HeirOf(0), heir(drainer))
        .process_from(Last, drainer)
        .crashes(1)
        .holds(Delivery::default().drained_by(2));
}

#[test]
fn a_dead_senders_draft_makes_room() {
    let drafter = |m: &Replay<'_>| {
        let cell = m.operation(Never, || m.queue().reserve(m, m.me()));
        m.mark(Mark::Ready);
        m.mark(Mark::Enter(Grant::default()));
        m.rest();
        m.mark(Mark::Leave { orderly: true });
        cell.into_iter().for_each(|cell| m.queue().free(m, cell, State::Draft(m.me())));
    };
    Scenario::new("draft and waiting sender")
        .cells(1)
        .process(drafter)
        .process_from(WhenReady, sender(&[1], Forever))
        .crashes(1)
        .patient()
        .holds(Delivery::default());
}

/// The waiting alone, with a count of things in place of a queue, so that three processes can be explored.
mod takers {
    use super::*;
    use deltalock_model::algorithms::machine::Watch;
    use deltalock_model::algorithms::waiting::{takers, waitlist::Waitlist};
    use deltalock_model::specs::Exclusion;

    fn provide(m: &Replay<'_>) {
        m.add(&m.data()[0], 1);
        m.part(|| takers::wake_one(m, Waitlist::of(m)));
    }

    /// A taker that gets a thing provides it again, so every taker must finish.
    fn taker(wait: Wait) -> impl Fn(&Replay<'_>) {
        move |m| {
            let take = || m.cas(&m.data()[0], 1, 0).then_some(());
            let taken = m.operation(wait, || takers::wait(m, Waitlist::of(m), Watch::Nobody, take));
            taken.into_iter().for_each(|()| provide(m));
        }
    }

    #[test]
    fn a_waiter_that_gives_up_passes_its_wake_up_on() {
        Scenario::new("provider, timeout and taker")
            .process(provide)
            .process(taker(Timeout))
            .process(taker(Forever))
            .holds(Exclusion::lock());
    }

    #[test]
    fn a_stopped_sleeper_is_skipped() {
        Scenario::new("provider and two takers")
            .process(provide)
            .process(taker(Forever))
            .process(taker(Forever))
            .stops(1)
            .holds(Exclusion::lock());
    }
}
