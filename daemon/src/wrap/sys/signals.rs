//! Signals by number, taken synchronously.

use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::time::TimeSpec;
use nix::unistd::Pid;
use std::mem::MaybeUninit;
use std::ptr;
use std::time::Duration;

pub struct Received {
    pub number: i32,
    /// Where it came from, as `si_code`.
    pub code: i32,
}

/// Returns the mask as it was. Like [`set_mask`], it cannot fail for a valid set.
pub fn block(set: &SigSet) -> SigSet {
    set.thread_swap_mask(SigmaskHow::SIG_BLOCK).unwrap_or_else(|_| SigSet::empty())
}

pub fn set_mask(set: &SigSet) {
    let _ = set.thread_set_mask();
}

/// Takes one of these blocked signals. `None` at the timeout, and after a stop.
pub fn next(set: &SigSet, timeout: Option<Duration>) -> Option<Received> {
    let timeout = timeout.map(TimeSpec::from_duration);
    let timeout = timeout.as_ref().map_or(ptr::null(), |timeout| timeout.as_ref());
    let mut info = MaybeUninit::uninit();
    // SAFETY: each pointer is to a live value of its type, or null for no timeout.
    let number = unsafe { libc::sigtimedwait(set.as_ref(), info.as_mut_ptr(), timeout) };
    // SAFETY: the call fills `info` when it returns a signal.
    (number > 0).then(|| Received { number, code: unsafe { info.assume_init() }.si_code })
}

/// A process that has ended or changed its user goes without.
pub fn send(to: Pid, number: i32) {
    // SAFETY: it takes no pointer.
    unsafe { libc::kill(to.as_raw(), number) };
}

/// As [`send`], but it arrives with the code `SI_QUEUE`.
pub fn queue(to: Pid, number: i32) {
    // SAFETY: the value is never used as a pointer.
    unsafe { libc::sigqueue(to.as_raw(), number, libc::sigval { sival_ptr: ptr::null_mut() }) };
}

pub fn restore_default(number: i32) {
    // SAFETY: it installs no handler.
    unsafe { libc::signal(number, libc::SIG_DFL) };
}

/// Has this process take one blocked signal, and leaves the others blocked.
pub fn raise_unblocked(number: i32) {
    let mut set = *SigSet::empty().as_ref();
    // SAFETY: the set is live and initialised.
    unsafe {
        libc::sigaddset(&mut set, number);
        libc::raise(number);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, ptr::null_mut());
    }
}
