//! Signals by number, taken synchronously.

use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::time::TimeSpec;
use nix::unistd::Pid;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;
use std::sync::OnceLock;
use std::time::Duration;

pub struct Received {
    pub number: i32,
    /// Where it came from, as `si_code`.
    pub code: i32,
}

/// The signals that stand for a failed write, each with the action that this process inherited.
static INHERITED: OnceLock<[(i32, libc::sighandler_t); 2]> = OnceLock::new();

/// Makes a write to a closed pipe, or beyond the file-size limit, fail with an error.
pub fn ignore_failed_writes() {
    // SAFETY: it installs no handler.
    let ignore = |number| (number, unsafe { libc::signal(number, libc::SIG_IGN) });
    let _ = INHERITED.set([libc::SIGPIPE, libc::SIGXFSZ].map(ignore));
}

/// Undoes [`ignore_failed_writes`] for a command. It is async-signal-safe.
pub fn restore_inherited() {
    for &(number, action) in INHERITED.get().into_iter().flatten() {
        // SAFETY: an action that came through `exec` is not a handler.
        unsafe { libc::signal(number, action) };
    }
}

/// Blocks these signals and returns a descriptor that delivers them. Call it before any thread
/// starts, so that they all inherit the mask. A SIGHUP that nohup(1) has ignored stays ignored.
pub fn descriptor(signals: &[Signal]) -> nix::Result<SignalFd> {
    let wanted = |&signal: &Signal| signal != Signal::SIGHUP || !is_ignored(libc::SIGHUP);
    let set = SigSet::from_iter(signals.iter().copied().filter(wanted));
    set.thread_block()?;
    SignalFd::with_flags(&set, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)
}

pub fn is_ignored(number: i32) -> bool {
    let mut action = MaybeUninit::zeroed();
    // SAFETY: nothing is installed, and all zeros is a valid `sigaction` should the call fail.
    unsafe {
        libc::sigaction(number, ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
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

/// Sends a signal. It is no error if the process has ended, or now belongs to another user.
pub fn send(to: Pid, number: i32) {
    // SAFETY: it takes no pointer.
    unsafe { libc::kill(to.as_raw(), number) };
}

/// As [`send`], but it arrives with the code `SI_QUEUE`.
pub fn queue(to: Pid, number: i32) {
    // SAFETY: the value is never used as a pointer.
    unsafe { libc::sigqueue(to.as_raw(), number, libc::sigval { sival_ptr: ptr::null_mut() }) };
}

/// Has the kernel send SIGKILL to this process group at any event on the descriptor, in place of
/// SIGIO to its owner. With no group, nobody gets a signal.
pub fn kill_group_on_event(descriptor: BorrowedFd<'_>, group: Option<Pid>) -> nix::Result<()> {
    // The libc crate does not define this for glibc. The value is from the kernel's generic fcntl.h.
    const F_SETSIG: i32 = 10;
    let owner = group.map_or(0, |group| -group.as_raw());
    let steps =
        [(F_SETSIG, libc::SIGKILL), (libc::F_SETOWN, owner), (libc::F_SETFL, libc::O_ASYNC)];
    steps.into_iter().try_for_each(|(command, argument)| {
        // SAFETY: each of these commands takes an integer, and the descriptor is open.
        Errno::result(unsafe { libc::fcntl(descriptor.as_raw_fd(), command, argument) }).map(drop)
    })
}

pub fn restore_default(number: i32) {
    // SAFETY: it installs no handler.
    unsafe { libc::signal(number, libc::SIG_DFL) };
}

/// Ends the process by this signal, so that a calling shell sees it. Where the signal does not kill,
/// as in process 1, it returns the nearest exit status.
pub fn die_of(number: i32) -> u8 {
    restore_default(number);
    let mut set = *SigSet::empty().as_ref();
    // SAFETY: the set is live and initialised.
    unsafe {
        libc::sigaddset(&mut set, number);
        libc::raise(number);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set, ptr::null_mut());
    }
    killed_by(number)
}

/// The exit status that stands for a death by this signal.
pub fn killed_by(signal: i32) -> u8 {
    128 | signal as u8
}
