//! Uncontended acquisitions make no system call, shown by tracing.

use deltalock::Segment;
use deltalock_tests::{Peer, isolated, shared_words, skipped};
use nix::sys::ptrace::{self, Options};
use nix::sys::wait::{WaitStatus, waitpid};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const ROUNDS: u64 = 1_000_000;

/// The system calls of a process in `ROUNDS` calls of what `prepare` gives it, after the first.
/// `None` if it cannot be traced.
fn system_calls<F: FnMut()>(prepare: impl FnOnce() -> F) -> Option<u64> {
    let round = &shared_words(1)[0];
    let peer = Peer::fork(|link| {
        let mut act = prepare();
        // A thread's first entry takes its slot.
        act();
        link.pause(0);
        for number in 1..=ROUNDS {
            round.store(number, SeqCst);
            act();
        }
        round.store(ROUNDS + 1, SeqCst);
    });
    peer.receive();
    ptrace::seize(peer.pid, Options::PTRACE_O_TRACESYSGOOD).ok()?;
    ptrace::interrupt(peer.pid).unwrap();
    peer.send(0);
    let mut stops = 0;
    loop {
        let status = waitpid(peer.pid, None).unwrap();
        assert!(
            matches!(status, WaitStatus::PtraceSyscall(_) | WaitStatus::PtraceEvent(..)),
            "{status:?}"
        );
        match round.load(SeqCst) {
            0 => {}
            1..=ROUNDS => stops += u64::from(matches!(status, WaitStatus::PtraceSyscall(_))),
            // Each call stops on the way in and on the way out.
            _ => return Some(stops.div_ceil(2)),
        }
        ptrace::syscall(peer.pid, None).unwrap();
    }
}

#[test]
fn notifying_nobody_and_using_a_value_alone_make_no_system_call() {
    isolated(|path| {
        let calls = system_calls(|| {
            let segment = Segment::open(path).unwrap();
            segment.prepare_thread().unwrap();
            let (condvar, value) =
                (segment.condvar("c").unwrap(), segment.value::<u64>("v").unwrap());
            // A waiter that has left is nobody.
            let lock = segment.lock("lock").unwrap();
            drop(condvar.wait_timeout(lock.acquire().unwrap(), Duration::from_millis(1)).unwrap());
            move || {
                condvar.notify_one().unwrap();
                condvar.notify_all().unwrap();
                value.set(value.get().unwrap() + 1u64).unwrap();
            }
        });
        match calls {
            Some(calls) => assert_eq!(calls, 0),
            None => skipped("ptrace is denied"),
        }
    });
}

#[test]
fn a_million_uncontended_acquisitions_make_no_system_call() {
    isolated(|path| {
        // Otherwise the thread that residency needs is started on the way, once.
        let open = || Segment::open(path).inspect(|it| it.prepare_thread().unwrap()).unwrap();
        let control = system_calls(|| {
            let (lock, mut count) = (open().lock("control").unwrap(), 0);
            move || {
                let _guard = lock.acquire().unwrap();
                count += 1;
                if count % (ROUNDS / 4) == 0 {
                    std::thread::yield_now();
                }
            }
        });
        if control.is_none() {
            return skipped("ptrace is denied");
        }
        assert_eq!(control, Some(4), "the tracer must see the calls that are made");

        let both_paths = system_calls(|| {
            let lock = open().lock("both").unwrap();
            move || drop(lock.acquire().unwrap())
        });
        let path_beta = system_calls(|| {
            let lock = Segment::options().resident(false).open(path).unwrap().lock("beta").unwrap();
            move || drop(lock.try_acquire().unwrap().expect("it is free"))
        });
        let shared = system_calls(|| {
            let lock = open().rwlock("shared").unwrap();
            move || drop(lock.read().unwrap())
        });
        let mutex = system_calls(|| {
            let hits = open().mutex::<u64>("hits").unwrap();
            move || *hits.acquire().unwrap() += 1
        });
        assert_eq!([both_paths, path_beta, shared, mutex], [Some(0); 4]);
        assert_eq!(*open().mutex::<u64>("hits").unwrap().acquire().unwrap(), ROUNDS + 1);
    });
}
