//! One suite for every lock algorithm.

use crate::support::*;
use deltalock::Algorithm;

fn open_with(path: &str, algorithm: Algorithm) -> Lock {
    open(path).lock_with("lock", algorithm).unwrap()
}

/// The algorithms that assume Δ cannot be tested for exclusion under a real race: no Δ holds on a
/// loaded host. The model checker covers them with Δ honoured.
fn assumes_delta(algorithm: Algorithm) -> bool {
    matches!(algorithm, Algorithm::Fischer { .. } | Algorithm::AlurTaubenfeld { .. })
}

fn racing_processes_all_finish_and_safe_ones_lose_nothing(path: &str, algorithm: Algorithm) {
    let words = shared_words(2);
    let rounds = if assumes_delta(algorithm) { 100 } else { 3000 };
    crowd(4, |index| {
        let lock = open_with(path, algorithm);
        for round in 0..rounds {
            let guard = match index {
                0 => eventually("a try to succeed", || lock.try_acquire().unwrap()),
                1 => eventually("a wait to succeed", || {
                    lock.acquire_timeout(Duration::from_micros(30)).unwrap()
                }),
                _ => lock.acquire().unwrap(),
            };
            racy_increment(&words[0], round % 500 == 0);
            let earlier = words[1].swap(guard.token(), Relaxed);
            assert!(assumes_delta(algorithm) || (guard.token() > earlier && !guard.owner_died()));
        }
    });
    assert!(assumes_delta(algorithm) || words[0].load(Relaxed) == 4 * rounds);
    assert!(open_with(path, algorithm).try_acquire().unwrap().is_some());
}

fn a_holder_keeps_others_out_until_it_releases(path: &str, algorithm: Algorithm) {
    let (holder, token) = holder(|| open_with(path, algorithm));
    let lock = open_with(path, algorithm);
    assert!(lock.try_acquire().unwrap().is_none());
    let start = Instant::now();
    assert!(lock.acquire_timeout(Duration::from_millis(20)).unwrap().is_none());
    assert!(start.elapsed() >= Duration::from_millis(20));
    assert_eq!(object(path, "lock").holders[0].pid, Some(holder.id()));

    let next = contender(|| lock);
    assert_waits(&next);
    finish(holder);
    assert_eq!(next.receive(), (token + 1) * 2);
}

fn a_killed_holder_is_replaced_and_reported_once(path: &str, algorithm: Algorithm) {
    let (holder, token) = holder(|| open_with(path, algorithm));
    let next = contender(|| open_with(path, algorithm));
    // If it opened the segment only after the kill, its token would start again from the clock.
    eventually("it to wait", || (object(path, "lock").contended > 0).then_some(()));
    assert_waits(&next);
    holder.kill();
    assert_eq!(next.receive(), (token + 1) * 2 + 1);
    finish(next);
    assert!(!reports_death(&open_with(path, algorithm)));
}

fn try_gets_past_a_dead_holder(path: &str, algorithm: Algorithm) {
    holder(|| open_with(path, algorithm)).0.kill();
    assert!(object(path, "lock").owner_died);
    assert!(open_with(path, algorithm).try_acquire().unwrap().unwrap().owner_died());
    assert_eq!(object(path, "lock").owner_deaths, 1);
}

fn a_stopped_holder_keeps_the_lock(path: &str, algorithm: Algorithm) {
    let (holder, _) = holder(|| open_with(path, algorithm));
    holder.stop();
    let lock = open_with(path, algorithm);
    assert!(lock.acquire_timeout(A_WHILE).unwrap().is_none());
    holder.signal(Signal::SIGCONT);
    finish(holder);
    assert!(!reports_death(&lock));
}

fn killed_and_stopped_waiters_block_nobody(path: &str, algorithm: Algorithm) {
    let (holder, token) = holder(|| open_with(path, algorithm));
    let [killed, stopped, last] = [(); 3].map(|()| {
        let before = object(path, "lock").contended;
        let waiter = contender(|| open_with(path, algorithm));
        eventually("it to wait", || (object(path, "lock").contended > before).then_some(()));
        assert_waits(&waiter);
        waiter
    });
    killed.kill();
    stopped.stop();
    finish(holder);
    assert_eq!(last.receive(), (token + 1) * 2);
    stopped.signal(Signal::SIGCONT);
    assert_waits(&stopped);
    finish(last);
    assert_eq!(stopped.receive(), (token + 2) * 2);
}

fn acquiring_twice_is_an_error(path: &str, algorithm: Algorithm) {
    let lock = open_with(path, algorithm);
    let guard = lock.acquire().unwrap();
    assert_says(lock.acquire(), &["already holds", "\"lock\""]);
    assert!(matches!(open_with(path, algorithm).try_acquire(), Err(Error::AlreadyHeld { .. })));
    drop(guard);
    assert!(!reports_death(&lock));
}

fn a_panic_an_abandon_and_a_thread_exit_are_deaths(path: &str, algorithm: Algorithm) {
    let lock = open_with(path, algorithm);
    let panics = || {
        let _guard = lock.acquire().unwrap();
        std::panic::resume_unwind(Box::new(()))
    };
    assert!(std::panic::catch_unwind(panics).is_err());
    assert!(reports_death(&lock));
    lock.acquire().unwrap().abandon();
    assert!(reports_death(&lock));
    std::thread::scope(|scope| drop(scope.spawn(|| std::mem::forget(lock.acquire().unwrap()))));
    assert!(reports_death(&lock));
    assert!(!reports_death(&lock));
}

fn an_owned_guard_outlives_its_thread(path: &str, algorithm: Algorithm) {
    let lock = open_with(path, algorithm);
    let taker = lock.clone();
    let guard = std::thread::spawn(move || taker.acquire_owned(Wait::FOREVER)).join().unwrap();
    assert!(lock.try_acquire().unwrap().is_none());
    drop(guard);
    assert!(!reports_death(&lock));
}

fn a_wait_can_be_interrupted(path: &str, algorithm: Algorithm) {
    let (holder, _) = holder(|| open_with(path, algorithm));
    let (lock, start) = (open_with(path, algorithm), Instant::now());
    assert!(
        lock.acquire_with(Wait::FOREVER.unless(&|| start.elapsed() > A_WHILE / 4))
            .unwrap()
            .is_none()
    );
    assert!(object(path, "lock").waiters.is_empty());
    finish(holder);
    assert!(!reports_death(&lock));
}

macro_rules! suite {
    ($($name:ident: $algorithm:expr,)*) => {
        $(suite!($name, $algorithm;
            racing_processes_all_finish_and_safe_ones_lose_nothing
            a_holder_keeps_others_out_until_it_releases
            a_killed_holder_is_replaced_and_reported_once
            try_gets_past_a_dead_holder
            a_stopped_holder_keeps_the_lock
            killed_and_stopped_waiters_block_nobody
            acquiring_twice_is_an_error
            a_panic_an_abandon_and_a_thread_exit_are_deaths
            an_owned_guard_outlives_its_thread
            a_wait_can_be_interrupted
        );)*
    };
    ($name:ident, $algorithm:expr; $($test:ident)*) => {
        mod $name {
            use super::*;
            $(#[test]
            fn $test() {
                isolated(|path| super::$test(path, $algorithm));
            })*
        }
    };
}

suite! {
    resident: Algorithm::Resident,
    timed: Algorithm::Timed,
    lynch_shavit: Algorithm::LynchShavit,
    lamport: Algorithm::Lamport,
    fischer: Algorithm::Fischer { assume_delta: Duration::from_micros(200) },
    alur_taubenfeld: Algorithm::AlurTaubenfeld { assume_delta: Duration::from_micros(200) },
}
