//! Real-time priority: having it, and lending it.

use super::{Operation, tuning};
use crate::algorithms::machine::{Machine, Memory, Span, Watch};
use crate::algorithms::parking;
use crate::liveness::life::{self, ANY_THREAD};
use crate::sys::clock::monotonic_ns;
use crate::sys::futex::Futex;
use crate::sys::robust::WAITERS;
use crate::sys::{procfs, scheduler, thread};
use deltalock_layout::{Id, Loan, Word};
use nix::errno::Errno;
use std::sync::atomic::Ordering::Relaxed;

impl Operation<'_> {
    /// The thread's own, or the highest that it has been lent, or 0.
    pub(super) fn priority(&self) -> u8 {
        let own = scheduler::own_priority();
        if self.load(&self.slot(self.me).borrowed) == 0 {
            return own;
        }
        let loans = self.used_slots().map(|slot| Loan(self.load(&self.view().slot(slot).loan)));
        loans
            .filter(|loan| loan.slot() == Some(self.me.slot()))
            .map(Loan::priority)
            .fold(own, u8::max)
    }

    /// Relaxed here and below: it is advice.
    pub(super) fn note_real_time_user(&self) {
        self.object.record.counters.real_time_at.store(monotonic_ns(), Relaxed);
    }

    /// Whether a real-time thread has waited lately. Busy threads then take strict turns, as at a
    /// priority-inheriting mutex, so that it seldom finds a holder that it has itself preempted.
    pub(super) fn has_real_time_users(&self) -> bool {
        let then = self.object.record.counters.real_time_at.load(Relaxed);
        then != 0 && monotonic_ns().abs_diff(then) < tuning::REAL_TIME_NS
    }

    fn acting_thread(&self, who: Id) -> Option<u32> {
        // Relaxed: see `Peers`.
        let namespace = self.object.process.peers.pid_namespace.load(Relaxed);
        life::acting_thread(self.slot(who), who, namespace)
    }

    /// No stranger is named: the thread is the holder itself, or is known to be in its process.
    pub(super) fn futex_for(&self, holder: Id) -> Option<u32> {
        let is_there = |&thread: &u32| {
            let pid = || self.object.process.peers.pid_of(holder);
            thread & ANY_THREAD == 0
                || pid().is_some_and(|pid| thread::exists(pid, thread & !ANY_THREAD))
        };
        let futex =
            self.acting_thread(holder).filter(is_there).map(|id| id & !ANY_THREAD | WAITERS);
        if futex.is_none() {
            self.count_unlent(holder);
        }
        futex
    }

    pub(super) fn sleep_lending(&self, word: &Word, holder: Id, span: Span) -> bool {
        if self.interrupted() {
            return true;
        }
        let (now, mut nanos) = (monotonic_ns(), self.nanos(span));
        let thread = self.acting_thread(holder).unwrap_or(0);
        let has_limit = !self.wait.is_endless() || self.wait.interrupt.is_some();
        // The kernel spins for as long as the thread is on a core, and meanwhile looks at no timer.
        // Such a thread needs no loan yet.
        if (has_limit || thread & ANY_THREAD != 0) && self.may_be_running(thread & !ANY_THREAD) {
            parking::park(self, Watch::One(holder), Span::Grace);
            return true;
        }
        if thread & ANY_THREAD != 0 {
            // Only that thread can end the loan, and another may release.
            let waited = now.saturating_sub(self.load(&self.slot(self.me).wait.since));
            nanos = nanos.min((waited / 4).clamp(tuning::NAP_NS, tuning::LONGEST_POLL_NS));
        }
        if self.wait.interrupt.is_some() {
            nanos = nanos.min(tuning::INTERRUPT_NS);
        }
        let end =
            if self.wait.is_endless() { now + nanos } else { self.deadline().min(now + nanos) };
        let outcome = Futex::low_half(word, 0).lock_pi(end);
        self.woke(outcome == Err(Errno::ETIMEDOUT), Watch::One(holder), span);
        let lent = matches!(outcome, Ok(()) | Err(Errno::ETIMEDOUT | Errno::EAGAIN));
        if !lent {
            self.count_unlent(holder);
        }
        lent
    }

    /// False if it sleeps, waits for this very core, or has stood still for a whole grace period.
    fn may_be_running(&self, thread: u32) -> bool {
        if procfs::thread_state(thread)
            .is_none_or(|(state, core)| state != b'R' || core == scheduler::core())
        {
            return false;
        }
        let Some(time) = procfs::thread_time(thread) else { return false };
        let (now, (before, then)) = (monotonic_ns(), self.holder_time.get());
        if time != before || then == 0 {
            self.holder_time.set((time, now));
            return true;
        }
        now - then < tuning::GRACE_NS
    }

    /// Counts each wait once.
    fn count_unlent(&self, holder: Id) {
        if self.alive(holder) && !self.is_unlent.replace(true) {
            // Relaxed: a statistic.
            self.object.record.counters.unlent.fetch_add(1, Relaxed);
        }
    }
}
