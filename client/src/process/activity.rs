//! What a participant tells `status` about its holds and waits.
//!
//! One thread at a time acts under an id, and no algorithm reads these words, so they are relaxed.

use super::Process;
use crate::sys::clock::monotonic_ns;
use deltalock_layout::{Activity, Id};
use std::sync::atomic::Ordering::{Relaxed, Release};

impl Process {
    fn change_activity(&self, me: Id, change: impl FnOnce(u64) -> u64) {
        let word = &self.view().slot(me.slot()).activity;
        let old = Activity::of(me, word.load(Relaxed));
        // Release: `held_since` comes before the flag that vouches for it.
        word.store(Activity(change(old.0)).stamped(me), Release);
    }

    /// Shows that an id from the pool begins a new use, and clears what its last use showed.
    #[inline]
    pub fn show_owned(&self, me: Id) {
        self.view().slot(me.slot()).activity.store(Activity(Activity::OWNED).stamped(me), Relaxed);
    }

    /// Shows whether the wait that now begins has no timeout. Call this before writing the slot's wait
    /// record.
    pub fn show_wait(&self, me: Id, is_endless: bool) {
        let endless = if is_endless { Activity::ENDLESS_WAIT } else { 0 };
        self.change_activity(me, |old| old & !Activity::ENDLESS_WAIT | endless);
    }

    /// Shows that a hold begins now. The slot has room for one time, so this must be the participant's
    /// only hold.
    pub fn show_hold(&self, me: Id) {
        self.view().slot(me.slot()).held_since.store(monotonic_ns(), Relaxed);
        self.change_activity(me, |old| old | Activity::TIMED);
    }

    /// The calling thread has begun to hold for a command or a shell, perhaps for a limited time.
    #[cfg(feature = "internal")]
    pub fn show_command(&self, me: Id, is_limited: bool) {
        self.show_hold(me);
        let flags = Activity::COMMAND | if is_limited { Activity::LIMITED } else { 0 };
        self.change_activity(me, |old| {
            old & !Activity::THREAD | flags | u64::from(crate::sys::thread::id())
        });
    }

    /// Says whether the calling thread alone will release an owned guard.
    #[cfg(feature = "internal")]
    #[inline]
    pub fn show_bound(&self, me: Id, is_bound: bool) {
        let thread = if is_bound { u64::from(crate::sys::thread::id()) } else { 0 };
        self.change_activity(me, |old| old & !Activity::THREAD | thread);
    }
}
