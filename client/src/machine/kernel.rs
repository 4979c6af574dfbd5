//! Time and sleep.
//!
//! Every wait of every object sleeps in [`Operation::sleep_on`], or lends its priority in
//! [`lending`](super::lending). So these rules hold for all of them:
//!
//! - A sleep ends at once when a watched participant dies, or when the caller cancels.
//! - Whenever its timer runs out, the waiter looks for deaths that the kernel did not mark.
//! - The caller's callback runs here and nowhere in a protocol.

use super::{Operation, statistics};
use crate::algorithms::machine::{
    Kernel, Local, Machine, Memory, Moment, Policy, Span, Statistic, Watch,
};
use crate::algorithms::messages::members;
use crate::liveness::life;
use crate::process::{OpenObject, fence};
use crate::sys::clock::{self, coarse_ns, monotonic_ns, random};
use crate::sys::futex::{self, Futex, MAX_WORDS};
use crate::{Wait, tuning};
use deltalock_layout::{Id, Loan, Slot, Word};
use std::cell::Cell;

impl Kernel for Operation<'_> {
    /// The time on the monotonic clock at which the countdown ends.
    type Timer = u64;

    #[inline]
    fn alive(&self, who: Id) -> bool {
        life::occupies(self.slot(who), who)
    }

    /// A thread checks the same participants at most once in a few milliseconds, so that a `try` in a
    /// loop usually makes no system call.
    #[inline]
    fn verify(&self, watch: Watch) -> bool {
        let subject = match watch {
            Watch::Nobody => return false,
            Watch::One(who) => who.0,
            _ => !self.tag,
        };
        is_due_for_a_look(subject ^ self.object.process.key.rotate_right(8))
            && mark_gone(self.object, watch)
    }

    fn barrier(&self, resident: Id) -> bool {
        statistics::raise(&self.object.record.counters.barriers);
        let process = &self.object.process;
        let lender = (self.priority() != 0).then(|| self.me.slot());
        fence::force(&process.peers, resident, process.is_ours(resident), lender)
    }

    fn coin(&self) -> bool {
        random() & 1 != 0
    }

    fn timer(&self, span: Span) -> u64 {
        let nanos = self.nanos(span);
        monotonic_ns().saturating_add(nanos)
    }

    fn expired(&self, timer: u64) -> bool {
        monotonic_ns() > timer
    }

    fn delay(&self, span: Span) {
        match self.nanos(span) {
            short @ ..=tuning::LONGEST_SPIN_NS => clock::spin(short),
            long => clock::sleep(long),
        }
    }

    #[inline]
    fn gave_up(&self) -> bool {
        self.wait.nanos == 0
            || self.progress.is_interrupted.get()
            || self.wait.is_cancelled()
            || (!self.wait.is_endless() && self.expired(self.deadline()))
    }

    fn lease_end(&self, nanos: u64) -> u64 {
        monotonic_ns().saturating_add(nanos).clamp(1, u64::MAX - 1)
    }

    fn lease_over(&self, who: Id, end: u64) -> bool {
        self.lease_left(who, end) == 0
    }

    fn poll<T: Local>(&self, test: impl Fn() -> Result<T, Id>) -> Option<T> {
        test().ok().or_else(|| self.keep_polling(test))
    }

    fn sleep(&self, word: &Word, expected: u64, watch: Watch, span: Span) {
        statistics::date_hold(self.object);
        let ran_out = self.sleep_on(Futex::low_half(word, expected), watch, self.nanos(span));
        self.woke(ran_out, watch, span);
    }

    fn wake(&self, word: &Word) -> bool {
        Futex::low_half(word, 0).wake()
    }

    fn borrower(&self, holder: Id) -> Option<u32> {
        self.futex_for(holder)
    }

    fn lend(&self, word: &Word, _: Loan, holder: Id, span: Span) -> bool {
        statistics::date_hold(self.object);
        self.sleep_lending(word, holder, span)
    }

    fn repay(&self, word: &Word, _: Loan) {
        Futex::low_half(word, 0).unlock_pi();
    }
}

/// What came of asking the caller whether to go on waiting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Answer {
    GoOn,
    GiveUp,
    /// The callback has waited for something else in this participant's slot.
    Displaced,
}

impl Operation<'_> {
    /// Asks the caller whether to give up.
    pub fn interrupted(&self) -> bool {
        self.ask_caller() == Answer::GiveUp
    }

    /// Whether the caller's callback has cost this wait its place.
    pub fn was_displaced(&self) -> bool {
        self.progress.was_displaced.get()
    }

    /// Runs the caller's callback, if there is one.
    ///
    /// The callback may wait for another object. That wait uses the same slot, and leaves it showing no
    /// place. This puts the rest of the slot's record back and ends the current sleep, after which the
    /// protocol finds its place missing and shows it again, as it does when it has been passed over.
    pub(super) fn ask_caller(&self) -> Answer {
        let progress = &self.progress;
        let mut answer = Answer::GoOn;
        if let Some(callback) = self.wait.interrupt.filter(|_| !progress.is_interrupted.get()) {
            let record = &self.slot(self.me).wait;
            let (since, passes) = (self.load(&record.since), self.load(&record.passes));
            progress.is_interrupted.set(callback());
            if self.load(&record.since) != since {
                self.store(&record.since, since);
                self.store(&record.passes, passes);
                self.object.process.show_wait(self.me, self.wait.is_endless());
                progress.was_displaced.set(true);
                answer = Answer::Displaced;
            }
        }
        if progress.is_interrupted.get() || self.wait.is_cancelled() {
            Answer::GiveUp
        } else {
            answer
        }
    }

    /// When the caller's timeout passes. It counts from the first time that this is asked.
    pub(super) fn deadline(&self) -> u64 {
        let deadline = &self.progress.deadline;
        if deadline.get() == 0 {
            deadline.set(monotonic_ns().saturating_add(self.wait.nanos));
        }
        deadline.get()
    }

    /// The participants that `watch` stands for, with `Id::NONE` for each free permit. It does not allocate.
    fn watched(&self, watch: Watch) -> impl Iterator<Item = Id> {
        let (one, permits, queue) = match watch {
            Watch::Nobody => (None, &[][..], None),
            Watch::One(who) => (Some(who), &[][..], None),
            Watch::PermitHolders(_) => (None, self.object.permits(), None),
            Watch::Members => (None, &[][..], Some(self.object.queue_layout())),
        };
        let permits = permits.iter().map(|y| Id::of(self.load(y)));
        let members = queue.map(|layout| members::of(self, &self.object.data[layout.members]));
        one.into_iter().chain(permits).chain(members.into_iter().flatten())
    }

    /// Sleeps on `word` for up to `nanos`. Returns true if all that time passed and nothing happened,
    /// or if the caller's callback displaced this wait. Returns false after a wake-up, a death or the
    /// end of a lease, and when the caller gives up or its timeout passes first.
    fn sleep_on(&self, word: Futex<'_>, watch: Watch, nanos: u64) -> bool {
        let view = self.view();
        let deaths_needed = if let Watch::PermitHolders(count) = watch { count } else { 1 };
        let full_term = monotonic_ns().saturating_add(nanos);
        let end = if self.wait.is_endless() { full_term } else { full_term.min(self.deadline()) };
        loop {
            match self.ask_caller() {
                Answer::GoOn => {}
                answer => return answer == Answer::Displaced,
            }
            let Some(mut left) = end.checked_sub(monotonic_ns()) else { return end == full_term };
            if self.wait.interrupt.is_some() {
                left = left.min(tuning::CALLBACK_NS);
            }
            let (mut words, mut ids) = ([word; MAX_WORDS], [Id::NONE; MAX_WORDS]);
            let (mut count, mut dead) = (1, 0);
            if let Some(canceller) = self.wait.canceller {
                words[count] = canceller.futex();
                count += 1;
            }
            let first_watched = count;
            for who in self.watched(watch) {
                let Some(death) = life::watch(view, who) else {
                    dead += 1;
                    continue;
                };
                if count < MAX_WORDS {
                    (words[count], ids[count]) = (death, who);
                    count += 1;
                } else {
                    left = left.min(tuning::RECHECK_NS);
                }
                match self.load(&self.slot(who).lease_end) {
                    0 => {}
                    Slot::DEPOSED => return false,
                    lease_end => left = left.min(self.lease_left(who, lease_end)),
                }
            }
            let mut eventful =
                dead >= deaths_needed || left == 0 || futex::wait_any(&words[..count], left);
            for &who in ids[first_watched..count].iter().filter(|&&who| !self.alive(who)) {
                life::wake_watchers(view, who);
                eventful = true;
            }
            if eventful {
                return false;
            }
        }
    }

    /// Call this after each sleep. `ran_out` says that nothing but its timer ended it.
    pub(super) fn woke(&self, ran_out: bool, watch: Watch, span: Span) {
        self.store(&self.slot(self.me).wait.silent_since, 0);
        if ran_out {
            self.verify(watch);
            if let Span::Patience(_) = span {
                let progress = &self.progress;
                progress.timeouts.set(progress.timeouts.get().saturating_add(1));
                // Somebody may have given the thread another priority in all that time.
                progress.priority.set(None);
            }
        }
    }

    /// Nanoseconds until a lease has surely ended.
    ///
    /// `end` is a time on the holder's clock. If that clock may differ from this process's, the lease
    /// is over once this process has seen it go unrenewed for its whole length.
    fn lease_left(&self, who: Id, end: u64) -> u64 {
        let process = &self.object.process;
        let clock = self.load(&process.peers.record_of(who).time_namespace);
        let same_clock = process.is_ours(who) || (clock != 0 && clock == process.clock());
        let now = monotonic_ns();
        if same_clock {
            return end.saturating_sub(now);
        }
        let mut local = process.local_as_is();
        let seen = local.leases.entry(who.slot()).or_insert((end, now));
        if seen.0 != end {
            *seen = (end, now);
        }
        seen.1.saturating_add(self.load(&self.slot(who).lease_ns)).saturating_sub(now)
    }

    /// The rest of `poll`, after the first test has failed.
    #[cold]
    fn keep_polling<T>(&self, test: impl Fn() -> Result<T, Id>) -> Option<T> {
        self.count(Statistic::Contended);
        self.note(Moment::Blocked);
        let spin = self.timer(Span::Spin);
        let mut pause = tuning::NAP_NS / 8;
        loop {
            let watch = match test() {
                Ok(result) => return Some(result),
                Err(Id::NONE) => Watch::Nobody,
                Err(who) => Watch::One(who),
            };
            if !self.expired(spin) {
                std::hint::spin_loop();
                continue;
            }
            let gave_up = self.gave_up();
            if (gave_up || pause == tuning::RECHECK_NS) && self.verify(watch) {
                continue;
            }
            if gave_up {
                return None;
            }
            statistics::date_hold(self.object);
            let wake_word = &self.slot(self.me).wake_word;
            self.sleep_on(Futex::low_half(wake_word, self.load(wake_word)), watch, pause);
            pause = (pause * 2).min(tuning::RECHECK_NS);
        }
    }
}

/// Whether the calling thread should check `subject` for unmarked deaths now, which it should once in
/// each period of `RECHECK_NS`. A true answer records the check as made.
#[inline]
fn is_due_for_a_look(subject: u64) -> bool {
    thread_local!(static LOOKS: [Cell<(u64, u64)>; 8] = const { [const { Cell::new((0, 0)) }; 8] });
    let look = (subject, coarse_ns() / tuning::RECHECK_NS);
    LOOKS.with(|looks| looks[subject as usize % 8].replace(look)) != look
}

/// Marks those of the watched as dead that are gone, and says whether there were any.
#[cold]
fn mark_gone(object: &OpenObject, watch: Watch) -> bool {
    let op = Operation::new(object, Id::NONE, &Wait::NEVER);
    op.watched(watch).filter(|&who| object.process.peers.mark_dead_if_gone(who)).count() > 0
}
