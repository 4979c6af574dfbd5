//! Time, and chance.

use std::hash::{DefaultHasher, Hash, Hasher};

/// `CLOCK_MONOTONIC`, which a step of the wall clock does not move.
#[inline]
pub fn monotonic_ns() -> u64 {
    read(libc::CLOCK_MONOTONIC).unwrap_or(0)
}

/// The same clock as of the last scheduler tick, which is several times cheaper to read.
#[inline]
pub fn coarse_ns() -> u64 {
    read(libc::CLOCK_MONOTONIC_COARSE).unwrap_or(0)
}

/// Nanoseconds since 1970.
pub fn wall_ns() -> u64 {
    read(libc::CLOCK_REALTIME).unwrap_or(0)
}

/// The CPU time of a thread, or `None` if it is not in this process.
pub fn thread_ns(thread: u32) -> Option<u64> {
    // The kernel's `make_thread_cpuclock`, for the scheduler's clock.
    read(!(thread as libc::clockid_t) << 3 | 6)
}

/// The CPU time of all threads of a process. While they run, it moves only at each tick.
pub fn process_ns(pid: u32) -> Option<u64> {
    // The kernel's `make_process_cpuclock`, for the scheduler's clock.
    read(!(pid as libc::clockid_t) << 3 | 2)
}

/// The time between two scheduler ticks.
pub fn tick_ns() -> u64 {
    // If the call fails, the answer is 10 ms. No kernel ticks more slowly.
    let mut tick = timespec(10_000_000);
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { libc::clock_getres(libc::CLOCK_MONOTONIC_COARSE, &mut tick) };
    tick.tv_nsec as u64
}

#[inline]
fn read(clock: libc::clockid_t) -> Option<u64> {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live `timespec`.
    (unsafe { libc::clock_gettime(clock, &mut now) } == 0)
        .then(|| (now.tv_sec as u64).wrapping_mul(1_000_000_000).wrapping_add(now.tv_nsec as u64))
}

/// Lets more than `nanos` pass, without leaving the core or touching shared memory.
pub fn spin(nanos: u64) {
    let start = monotonic_ns();
    while monotonic_ns().wrapping_sub(start) <= nanos {
        std::hint::spin_loop();
    }
}

/// Sleeps for `nanos`, and goes back to sleep after a signal. Unlike libc's sleeps it is not a
/// cancellation point, and deltalock's C interface relies on that.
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

/// Bits that differ between processes, even between a parent and its forked child. It is no
/// cancellation point.
pub fn random() -> u64 {
    let mut bits = 0u64;
    // SAFETY: the buffer is eight writable bytes. If the call fails they stay zero.
    unsafe { libc::syscall(libc::SYS_getrandom, &raw mut bits, 8usize, libc::GRND_NONBLOCK) };
    let mut hasher = DefaultHasher::new();
    (bits, monotonic_ns(), std::process::id()).hash(&mut hasher);
    hasher.finish()
}
