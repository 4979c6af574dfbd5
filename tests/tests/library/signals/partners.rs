//! Wake-ups that are put off until the notifier releases.

use super::{condvar, waiter};
use crate::support::*;
use deltalock::{Algorithm, Condvar, Guard};

type Notify = fn(&Condvar) -> deltalock::Result<()>;

/// The waiter's timer would wake it all the same, but not within 40 ms of the start of its wait. So
/// rounds are repeated until one is quicker than that.
fn assert_put_off_until(notify: Notify, end: fn(Guard<'_>), owner_died: bool) {
    isolated(|path| {
        eventually("a wake-up that is put off, and then made at once", || {
            let notifier = Peer::fork(|link| {
                let (lock, condvar) = (lock(path), condvar(path));
                let guard = lock.acquire().unwrap();
                notify(&condvar).unwrap();
                drop(guard);
                link.pause(0);
                let guard = lock.acquire().unwrap();
                notify(&condvar).unwrap();
                link.pause(0);
                end(guard);
                link.receive();
            });
            notifier.receive();
            let (start, waiter) = (Instant::now(), waiter(path, 1));
            notifier.pause(0);
            std::thread::sleep(Duration::from_millis(3));
            let was_put_off = object(path, "condvar").waiters.len() == 1;
            notifier.send(0);
            assert_eq!(waiter.receive(), u64::from(owner_died));
            let was_prompt = start.elapsed() < Duration::from_millis(40);
            waiter.join();
            (was_put_off && was_prompt).then_some(())
        });
    });
}

#[test]
fn the_release_makes_the_wake_up() {
    for notify in [Condvar::notify_one, Condvar::notify_all] {
        assert_put_off_until(notify, |guard| drop(guard), false);
        assert_put_off_until(notify, |guard| guard.abandon(), true);
    }
}

#[test]
fn the_notifiers_death_makes_the_wake_up() {
    let die = |_guard: Guard<'_>| nix::sys::signal::raise(Signal::SIGKILL).unwrap();
    assert_put_off_until(Condvar::notify_one, die, true);
}

#[test]
fn with_another_algorithm_nothing_is_put_off() {
    isolated(|path| {
        let (lock, condvar) = (open(path).lock_with("lock", Algorithm::Lamport), condvar(path));
        let lock = lock.unwrap();
        eventually("a wake-up that is made at once", || {
            drop((lock.acquire().unwrap(), condvar.notify_one()));
            let start = Instant::now();
            let waiter = Peer::fork(|link| {
                link.send(condvar.wait(lock.acquire().unwrap()).unwrap().token())
            });
            await_waiters(path, "condvar", 1);
            std::thread::sleep(Duration::from_millis(3));
            drop((lock.acquire().unwrap(), condvar.notify_one()));
            waiter.receive();
            (start.elapsed() < Duration::from_millis(40)).then(|| waiter.join())
        });
    });
}
