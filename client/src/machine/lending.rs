//! Real-time priority: having it, and lending it to a holder.
//!
//! Nothing here allocates, takes a lock or reads `/proc`.

use super::kernel::Answer;
use super::{Operation, statistics};
use crate::algorithms::lock::loan;
use crate::algorithms::machine::{Kernel, Machine, Memory, Span, Watch};
use crate::algorithms::waiting::parking;
use crate::liveness::life::{self, ANY_THREAD};
use crate::sys::clock::{self, monotonic_ns};
use crate::sys::futex::Futex;
use crate::sys::robust::WAITERS;
use crate::sys::{scheduler, thread};
use crate::tuning;
use deltalock_layout::{Id, Word};
use nix::errno::Errno;
use std::sync::atomic::Ordering::Relaxed;

impl Operation<'_> {
    /// The thread's own real-time priority or the highest that it has been lent, or 0.
    pub fn priority(&self) -> u8 {
        let own = self.progress.priority.get().unwrap_or_else(scheduler::own_priority);
        self.progress.priority.set(Some(own));
        let borrowed = loan::borrowed_priority(self);
        self.progress.is_borrowing.set(borrowed > own);
        own.max(borrowed)
    }

    /// The value for a priority-inheriting futex that names the thread to lend to, or `None` if there
    /// is no such thread. It never names a stranger: the thread is the holder itself, or is known to be
    /// in the holder's process.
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

    /// Sleeps on a priority-inheriting futex. Returns false if the kernel refused.
    pub(super) fn sleep_lending(&self, word: &Word, holder: Id, span: Span) -> bool {
        match self.ask_caller() {
            Answer::GoOn => {}
            answer => {
                self.woke(answer == Answer::Displaced, Watch::One(holder), span);
                return true;
            }
        }
        let (now, mut nanos) = (monotonic_ns(), self.nanos(span));
        let thread = self.acting_thread(holder).unwrap_or(0);
        // The kernel spins for as long as the named thread is on a core, and meanwhile looks at no timer.
        // A wait that must be able to end by itself therefore sleeps instead, while the holder may be
        // running. A running holder needs no loan.
        let may_end_early = self.wait.is_limited() || thread & ANY_THREAD != 0;
        if may_end_early && self.may_be_running(holder, thread & !ANY_THREAD) {
            parking::park(self, Watch::One(holder), Span::Nanos(clock::tick_ns()));
            self.verify(Watch::One(holder));
            return true;
        }
        // Nothing but the holder and the timer ends this kind of sleep, so it is cut into slices.
        if thread & ANY_THREAD != 0 {
            // Only the named thread can end the loan, and another thread may be the one that releases.
            let waited = now.saturating_sub(self.load(&self.slot(self.me).wait.since));
            nanos = nanos.min((waited / 4).clamp(tuning::NAP_NS, tuning::RECHECK_NS));
        }
        if self.wait.interrupt.is_some() {
            nanos = nanos.min(tuning::CALLBACK_NS);
        }
        if self.wait.canceller.is_some() {
            nanos = nanos.min(tuning::GRACE_NS);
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

    fn acting_thread(&self, who: Id) -> Option<u32> {
        // Relaxed: see `Peers`.
        let namespace = self.object.process.peers.pid_namespace.load(Relaxed);
        life::acting_thread(self.slot(who), who, namespace)
    }

    /// Returns false if the holder's thread can run only on the core that the caller is on, or if it has
    /// hardly used any CPU time for longer than the scheduler takes to bring that time up to date.
    ///
    /// Of another process the kernel tells only the time of all threads together. So a holder whose
    /// process keeps another thread busy always seems to be running.
    fn may_be_running(&self, holder: Id, thread: u32) -> bool {
        if scheduler::is_confined_to_this_core(thread) {
            return false;
        }
        let process_time = || clock::process_ns(self.object.process.peers.pid_of(holder)?);
        let Some(time) = clock::thread_ns(thread).or_else(process_time) else { return true };
        let (now, (before, then)) = (monotonic_ns(), self.progress.holder_time.get());
        if then == 0 || time.abs_diff(before) >= clock::tick_ns() / 2 {
            self.progress.holder_time.set((time, now));
            return true;
        }
        now - then <= clock::tick_ns() * 3 / 2
    }

    /// Records for `status` that this wait could not lend its priority to a living holder. Each wait is
    /// counted at most once.
    fn count_unlent(&self, holder: Id) {
        if self.alive(holder) && !self.progress.is_unlent.replace(true) {
            statistics::raise(&self.object.record.counters.unlent);
        }
    }
}
