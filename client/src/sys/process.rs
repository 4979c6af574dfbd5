//! Clocks, fences, forks and threads.

use nix::sys::signal::{SigSet, SigmaskHow};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;
use std::thread::{self, JoinHandle};

/// `CLOCK_MONOTONIC`, which a step of the wall clock does not move.
#[inline]
pub fn monotonic_ns() -> u64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
    (now.tv_sec as u64).wrapping_mul(1_000_000_000).wrapping_add(now.tv_nsec as u64)
}

/// Bits that differ between processes, even between a parent and its forked child.
pub fn random() -> u64 {
    let mut bits = 0u64;
    // SAFETY: the buffer is eight writable bytes. If the call fails they stay zero.
    unsafe { libc::syscall(libc::SYS_getrandom, &raw mut bits, 8usize, libc::GRND_NONBLOCK) };
    RandomState::new().hash_one((bits, monotonic_ns(), std::process::id()))
}

/// The inode of this process's namespace of some type, or 0 if `/proc` does not say.
pub fn namespace(link: &str) -> u64 {
    std::fs::metadata(link).map_or(0, |metadata| metadata.ino())
}

/// Whether this is surely the only thread: `task` has a link for each, and two of its own.
pub fn is_single_threaded() -> bool {
    std::fs::metadata("/proc/self/task").is_ok_and(|task| task.nlink() == 3)
}

/// The `membarrier(2)` commands in use. `GLOBAL_EXPEDITED` is not one: see `runtime::fence`.
#[derive(Clone, Copy)]
pub enum Membarrier {
    /// Only asks whether the call is allowed.
    Query = 0,
    /// Waits until every thread on the host has executed a fence. Takes milliseconds.
    Global = 1,
    /// Interrupts this process's running threads.
    Private = 8,
    /// Needed once before `Private`. Takes milliseconds if there are several threads.
    RegisterPrivate = 16,
}

impl Membarrier {
    /// Whether the command succeeded.
    pub fn call(self) -> bool {
        // SAFETY: it takes no pointer and changes no memory.
        unsafe { libc::syscall(libc::SYS_membarrier, self as libc::c_int, 0, 0) >= 0 }
    }
}

/// Has libc call these around every `fork`.
pub fn at_fork(before: extern "C" fn(), in_parent: extern "C" fn(), in_child: extern "C" fn()) {
    // SAFETY: they are safe functions, and libc drops them if this library is unloaded.
    unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
}

/// Has the loader run a function before `main`, or within `dlopen`, ahead of the program's own
/// constructors. A static link keeps the item only if code that it keeps refers to it.
macro_rules! on_load {
    ($name:ident, $run:path) => {
        // SAFETY: the section holds pointers to C functions, which may ignore their arguments.
        #[allow(unsafe_code)]
        #[unsafe(link_section = ".init_array.00100")]
        #[used]
        static $name: extern "C" fn() = $run;
    };
}
pub(crate) use on_load;

/// Keeps `pthread_cancel` from acting on this thread until it is dropped.
pub struct Uncancellable(libc::c_int);

// The libc crate lacks this on Linux.
unsafe extern "C" {
    safe fn pthread_setcancelstate(state: libc::c_int, old: &mut libc::c_int) -> libc::c_int;
}

impl Uncancellable {
    /// These nest.
    pub fn begin() -> Self {
        /// The same in glibc and musl.
        const PTHREAD_CANCEL_DISABLE: libc::c_int = 1;
        let mut old = 0;
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut old);
        Self(old)
    }
}

impl Drop for Uncancellable {
    fn drop(&mut self) {
        pthread_setcancelstate(self.0, &mut 0);
    }
}

/// Starts a thread that takes none of the program's signals.
pub fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let spawned = thread::Builder::new().name(name.to_owned()).spawn(run);
    // Restoring a mask that the same call just returned cannot fail.
    let _ = mask.thread_set_mask();
    spawned
}

/// A function that runs as a thread ends, after the destructors of its thread-locals.
pub struct ExitHook {
    run: fn(),
    key: OnceLock<Option<libc::pthread_key_t>>,
}

impl ExitHook {
    /// Where thread-locals are themselves destroyed by a key, they may come after this hook in the
    /// first round of destructors. The low bit of the key's value marks the second.
    const SECOND_ROUND: usize = 1;

    pub const fn new(run: fn()) -> Self {
        Self { run, key: OnceLock::new() }
    }

    /// Has it run for the calling thread.
    pub fn arm(&'static self) -> io::Result<()> {
        self.set(0).then_some(()).ok_or_else(|| io::Error::from_raw_os_error(libc::EAGAIN))
    }

    fn set(&'static self, round: usize) -> bool {
        let key = self.key.get_or_init(|| {
            let mut key = 0;
            // SAFETY: the pointer is to a live key, and the key's values are those set below.
            (unsafe { libc::pthread_key_create(&mut key, Some(Self::fire)) } == 0).then_some(key)
        });
        let value = std::ptr::from_ref(self).map_addr(|address| address | round);
        // SAFETY: the key was created above and is never deleted.
        key.is_some_and(|key| unsafe { libc::pthread_setspecific(key, value.cast()) } == 0)
    }

    unsafe extern "C" fn fire(value: *mut libc::c_void) {
        // SAFETY: without its low bit, the value is the `&'static Self` that `set` stored.
        let hook =
            unsafe { &*value.map_addr(|address| address & !Self::SECOND_ROUND).cast::<Self>() };
        if value.addr() & Self::SECOND_ROUND != 0 || !hook.set(Self::SECOND_ROUND) {
            (hook.run)();
        }
    }
}

/// Sleeps, through signals. Unlike libc's sleeps it is no cancellation point, which the C library
/// relies on.
pub fn sleep(nanos: u64) {
    let end = monotonic_ns().saturating_add(nanos);
    while let Some(left) = end.checked_sub(monotonic_ns()) {
        let (clock, no_rest) = (libc::CLOCK_MONOTONIC, std::ptr::null_mut::<libc::timespec>());
        // SAFETY: the kernel only reads the length, which outlives the call.
        unsafe { libc::syscall(libc::SYS_clock_nanosleep, clock, 0, &timespec(left), no_rest) };
    }
}

/// A length of time, for the kernel.
pub fn timespec(nanos: u64) -> libc::timespec {
    let seconds = (nanos / 1_000_000_000).min(i32::MAX as u64);
    libc::timespec { tv_sec: seconds as _, tv_nsec: (nanos % 1_000_000_000) as _ }
}
