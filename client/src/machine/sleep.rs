//! Sleeping until a wake-up, a death, the end of a lease or the caller's limit.

use super::Operation;
use super::tuning;
use crate::algorithms::machine::{Event, Machine, Memory, Span, Watch};
use crate::liveness::life;
use crate::sys::clock::monotonic_ns;
use crate::sys::futex::{self, Futex, MAX_WORDS};
use deltalock_layout::{Id, Slot};
use std::cell::Cell;

impl Operation<'_> {
    /// Those whose death is watched for, and `NONE` for each free permit. It does not allocate.
    fn watched(&self, watch: Watch) -> impl Iterator<Item = Id> {
        let (one, permits) = match watch {
            Watch::Nobody => (None, &[][..]),
            Watch::One(who) => (Some(who), &[][..]),
            Watch::PermitHolders(_) => (None, self.object.permits()),
        };
        one.into_iter().chain(permits.iter().map(|y| Id::of(self.load(y))))
    }

    /// Sleeps on `word` for up to `nanos`. True if nothing happened in all that time.
    pub(super) fn sleep_on(&self, word: Futex<'_>, watch: Watch, nanos: u64) -> bool {
        let view = self.view();
        let deaths_needed = if let Watch::PermitHolders(count) = watch { count } else { 1 };
        let full_term = monotonic_ns().saturating_add(nanos);
        let end = if self.wait.is_endless() { full_term } else { full_term.min(self.deadline()) };
        loop {
            if self.interrupted() {
                return false;
            }
            let Some(mut left) = end.checked_sub(monotonic_ns()) else { return end == full_term };
            if self.wait.interrupt.is_some() {
                left = left.min(tuning::INTERRUPT_NS);
            }
            let (mut words, mut ids) = ([word; MAX_WORDS], [Id::NONE; MAX_WORDS]);
            let (mut count, mut dead) = (1, 0);
            for who in self.watched(watch) {
                let Some(death) = life::watch(view, who) else {
                    dead += 1;
                    continue;
                };
                if count < MAX_WORDS {
                    (words[count], ids[count]) = (death, who);
                    count += 1;
                } else {
                    left = left.min(futex::RECHECK_NS);
                }
                match self.load(&self.slot(who).lease_end) {
                    0 => {}
                    Slot::DEPOSED => return false,
                    lease_end => left = left.min(self.lease_left(who, lease_end)),
                }
            }
            let mut eventful =
                dead >= deaths_needed || left == 0 || futex::wait_any(&words[..count], left);
            for &who in ids[1..count].iter().filter(|&&who| !self.alive(who)) {
                life::wake_watchers(view, who);
                eventful = true;
            }
            if eventful {
                return false;
            }
        }
    }

    /// After a sleep, which may have run out.
    pub(super) fn woke(&self, ran_out: bool, watch: Watch, span: Span) {
        self.store(&self.slot(self.me).wait.silent_since, 0);
        if ran_out {
            self.timeouts
                .set(self.timeouts.get().saturating_add(matches!(span, Span::Patience(_)).into()));
            if watch != Watch::Nobody {
                self.mark_gone(watch);
            }
        }
    }

    /// Asks the caller whether to give up.
    pub fn interrupted(&self) -> bool {
        if self.deadline.get() != 1 && self.wait.interrupt.is_some_and(|interrupted| interrupted())
        {
            self.deadline.set(1);
        }
        self.deadline.get() == 1
    }

    /// Checks the watched participants' presence, at most every few milliseconds for the same ones.
    pub(super) fn mark_gone(&self, watch: Watch) -> bool {
        thread_local!(static LAST: Cell<(u64, u64, Watch, u64)> = const { Cell::new((0, 0, Watch::Nobody, 0)) });
        let period = monotonic_ns() / futex::RECHECK_NS;
        let check = (self.object.process.key, self.tag(), watch, period);
        LAST.replace(check) != check
            && self
                .watched(watch)
                .filter(|&who| self.object.process.peers.mark_dead_if_gone(who))
                .count()
                > 0
    }

    /// Nanoseconds until a lease has surely ended.
    ///
    /// Its end is on its holder's clock. If that may not be ours, the lease is over once it has gone
    /// unrenewed for its whole length on ours.
    pub(super) fn lease_left(&self, who: Id, end: u64) -> u64 {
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
    pub(super) fn keep_polling<T>(&self, test: impl Fn() -> Result<T, Id>) -> Option<T> {
        self.count(Event::Contended);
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
            if (gave_up || pause == tuning::LONGEST_POLL_NS) && self.mark_gone(watch) {
                continue;
            }
            if gave_up {
                return None;
            }
            let wake_word = &self.slot(self.me()).wake_word;
            self.sleep_on(Futex::low_half(wake_word, self.load(wake_word)), watch, pause);
            pause = (pause * 2).min(tuning::LONGEST_POLL_NS);
        }
    }
}
