//! Every decision that trades speed against fairness: who goes first, who spins, and for how long.
//!
//! The constants are in [`tuning`](crate::tuning). No decision here bears on safety, so the files in
//! this directory use relaxed ordering for their own accesses to the segment.
//!
//! | File | Decides |
//! |---|---|
//! | [`ranks`] | a waiter's rank, when its turn is overdue, and whether it is stopped |
//! | [`spinning`] | whether to spin or to sleep |
//! | [`residency`] | what comes of a run of entries |

mod ranks;
mod residency;
mod spinning;

use super::Operation;
use crate::algorithms::machine::{Machine, Moment, Policy, Rank, Span, Streak};
use crate::sys::clock::monotonic_ns;
use crate::tuning;
use deltalock_layout::Id;

impl Policy for Operation<'_> {
    #[inline]
    fn spin(&self, span: Span, ready: impl Fn() -> bool) -> bool {
        if ready() {
            return true;
        }
        let spin_for = |nanos| {
            let end = monotonic_ns() + nanos;
            while !ready() {
                if monotonic_ns() > end {
                    return false;
                }
                std::hint::spin_loop();
            }
            true
        };
        match span {
            Span::Spin if ranks::has_real_time_users(self) && self.priority() == 0 => false,
            Span::Signal(signal) => {
                spinning::spin_if_worthwhile(self.registers, signal, || spin_for(self.nanos(span)))
            }
            _ => spin_for(self.nanos(span).min(tuning::LONGEST_SPIN_NS)),
        }
    }

    fn has_held_lately(&self) -> bool {
        ranks::is_frequent(self)
    }

    fn rank(&self) -> Rank {
        ranks::least_rank(self)
    }

    fn crowded(&self) -> bool {
        spinning::is_crowded(self.registers)
    }

    #[inline]
    fn is_overdue(&self) -> bool {
        ranks::overdue(self) == Some(true)
    }

    #[inline(always)]
    fn is_review_due(&self) -> bool {
        ranks::count_read()
    }

    fn seems_stopped(&self, who: Id) -> bool {
        ranks::seems_stopped(self, who)
    }

    #[inline]
    fn is_worth_narrowing(&self, slots: usize) -> bool {
        slots > tuning::WIDEST_ROSTER
    }

    #[inline(always)]
    fn streak(&self) -> Streak {
        self.note_held();
        match residency::extend(self.registers, self.me) {
            Some(length) => self.aside(|op| residency::review(op, length)),
            None => Streak::GoOn,
        }
    }

    fn prepare_residency(&self) {
        self.object.process.prepare_residency();
    }

    #[inline(always)]
    fn note(&self, moment: Moment) {
        match moment {
            Moment::Blocked => ranks::note_blocked(self),
            Moment::Listed => ranks::begin_wait(self),
            Moment::PassedOver => ranks::note_passed_over(self),
            Moment::Unlisted => {
                ranks::note_turn_taken(self.registers);
                spinning::note_turn_taken();
            }
            Moment::Signalled(signal) => spinning::note_signal(self.registers, signal),
            Moment::Late => self.progress.misses.set(self.progress.misses.get().saturating_add(1)),
        }
    }
}

impl Operation<'_> {
    /// Remembers that the calling thread has the object now.
    #[inline(always)]
    pub fn note_held(&self) {
        ranks::note_held(self.registers, self.tag);
    }

    /// The length of a span for this operation, in nanoseconds.
    pub(super) fn nanos(&self, span: Span) -> u64 {
        let progress = &self.progress;
        let delta = || {
            self.object.shape.assumed_delta_ns().unwrap_or_else(|| {
                let doubled = tuning::delta_ns(self.view().header) << progress.misses.get().min(20);
                doubled.min(tuning::LONGEST_WINDOW_NS)
            })
        };
        match span {
            Span::Delta => delta(),
            Span::TwoDeltas => delta().saturating_mul(2),
            Span::Estimate(units) => {
                units.saturating_mul(tuning::ESTIMATE_UNIT_NS).min(tuning::LONGEST_WINDOW_NS)
            }
            Span::Nanos(nanos) => nanos,
            Span::Spin => tuning::SPIN_NS,
            Span::Answer => delta() + tuning::SPIN_NS,
            Span::Signal(_) => tuning::SIGNAL_SPIN_NS.min(self.wait.nanos),
            Span::Nap => tuning::NAP_NS,
            Span::Quantum => tuning::QUANTUM_NS,
            Span::Grace => tuning::GRACE_NS,
            // A waiter may owe its place in the waitlist to a priority that it has been lent. Nobody
            // tells it when that loan ends, so it wakes often to check.
            Span::Patience(_) | Span::Unsure if progress.is_borrowing.get() => tuning::GRACE_NS,
            Span::Patience(ahead) => tuning::patience_ns(ahead, progress.timeouts.get().into()),
            Span::Unsure => tuning::patience_ns(0, 0),
        }
    }
}
