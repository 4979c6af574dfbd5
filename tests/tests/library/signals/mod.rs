//! Condition variables and values.

mod deaths;
mod notifying;
mod partners;
mod values;
mod whole;

use crate::support::*;
use deltalock::Condvar;

fn condvar(path: &str) -> Condvar {
    open(path).condvar("condvar").unwrap()
}

/// A process that has become the `nth` waiter. After one wait it sends `owner_died`, and ends.
fn waiter(path: &str, nth: usize) -> Peer {
    waiter_after(|| (), path, nth)
}

fn waiter_after(prepare: impl FnOnce(), path: &str, nth: usize) -> Peer {
    let condvar = condvar(path);
    let peer = Peer::fork(|link| {
        prepare();
        let lock = lock(path);
        link.send(condvar.wait(lock.acquire().unwrap()).unwrap().owner_died().into());
    });
    await_waiters(path, "condvar", nth);
    // It joins the queue before it releases the lock.
    eventually("the lock to be free", || object(path, "lock").holders.is_empty().then_some(()));
    peer
}
