//! A step of the wall clock changes no lease and no timeout.
//!
//! The host's clock must not be set, so this program brings its own `clock_gettime`, which the
//! library is linked against in place of libc's. That is why it is a test program of its own.

#![allow(unsafe_code)]

use deltalock::Segment;
use deltalock_tests::{Peer, isolated};
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

const DAY: i64 = 86_400;
const LIMIT: Duration = Duration::from_millis(400);

static STEP_SECONDS: AtomicI64 = AtomicI64::new(0);

/// # Safety
/// `time` points to a writable `timespec`.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> i32 {
    // SAFETY: the caller vouches for the pointer.
    unsafe {
        let result = libc::syscall(libc::SYS_clock_gettime, clock, time) as i32;
        if matches!(clock, libc::CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE | libc::CLOCK_TAI) {
            (*time).tv_sec += STEP_SECONDS.load(Relaxed);
        }
        result
    }
}

/// Runs `wait` while the clock steps, and returns how long it took.
fn across_a_step(seconds: i64, wait: impl FnOnce()) -> Duration {
    let (start, before) = (Instant::now(), SystemTime::now());
    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(LIMIT / 8);
            STEP_SECONDS.fetch_add(seconds, Relaxed);
        });
        wait();
    });
    let moved = before.elapsed().unwrap_or_else(|back| back.duration());
    assert!(moved.as_secs() > DAY as u64 / 2, "the step did not reach the standard library");
    start.elapsed()
}

#[test]
fn a_timeout_lasts_as_long_as_it_says() {
    isolated(|path| {
        let open = || Segment::open(path).unwrap().lock("lock").unwrap();
        let holder = Peer::fork(|link| {
            let lock = open();
            let _guard = lock.acquire().unwrap();
            link.pause(0);
        });
        holder.receive();
        let lock = open();
        for step in [DAY, -2 * DAY] {
            let wait = || assert!(lock.acquire_timeout(LIMIT).unwrap().is_none());
            assert!(across_a_step(step, wait) >= LIMIT);
        }
    });
}

#[test]
fn a_lease_lasts_as_long_as_it_says() {
    isolated(|path| {
        let election = Segment::open(path).unwrap().election("office").unwrap();
        for step in [DAY, -2 * DAY] {
            let depose = || {
                let hung = election.with_lease(LIMIT).unwrap().campaign(b"hung").unwrap();
                let standby = election.campaign(b"standby").unwrap();
                assert!(standby.owner_died() && !hung.is_leader());
            };
            assert!(across_a_step(step, depose) >= LIMIT);
        }
    });
}
