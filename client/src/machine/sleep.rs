//! Sleeping until a wake-up, a death, the end of a lease or the caller's limit.

use super::Operation;
use super::tuning;
use crate::algorithms::machine::{Event, Machine, Memory, Span, Watch};
use crate::liveness::life;
use crate::sys::clock::monotonic_ns;
use crate::sys::futex::{self, Futex};
use deltalock_layout::{Id, Slot};
use std::cell::Cell;

impl Operation<'_> {
    fn watched(&self, watch: Watch) -> Vec<Id> {
        match watch {
            Watch::Nobody => Vec::new(),
            Watch::One(who) => vec![who],
            Watch::PermitHolders => {
                self.object.permits().iter().map(|y| Id::of(self.load(y))).collect()
            }
        }
    }

    /// Sleeps on `wake_word` for up to `nanos`. True if nothing happened in all that time.
    pub(super) fn sleep_on(&self, wake_word: Futex<'_>, watch: Watch, nanos: u64) -> bool {
        let (view, watched) = (self.view(), self.watched(watch));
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
            let mut words = vec![wake_word];
            for &who in &watched {
                let Some(death) = life::watch(view, who) else { return false };
                words.push(death);
                match self.load(&self.slot(who).lease_end) {
                    0 => {}
                    Slot::DEPOSED => return false,
                    lease_end => left = left.min(self.lease_left(who, lease_end)),
                }
            }
            let mut eventful = left == 0 || futex::wait_any(&words, left);
            for &who in watched.iter().filter(|&&who| !self.alive(who)) {
                life::wake_watchers(view, who);
                eventful = true;
            }
            if eventful {
                return false;
            }
        }
    }

    fn interrupted(&self) -> bool {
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
                .into_iter()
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
