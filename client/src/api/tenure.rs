//! The part of a leadership that other threads watch and renew, and that outlasts it.

use crate::Wait;
use crate::algorithms::election;
use crate::algorithms::machine::{Machine, Memory};
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::sys::clock::monotonic_ns;
use crate::sys::fork::forks;
use crate::sys::futex::{Futex, wait_any};
use crate::sys::thread::Uncancellable;
use crate::tuning::{CALLBACK_NS, LOSS_CHECK_NS, RENEWALS};
use deltalock_layout::Id;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

pub struct Tenure {
    object: Arc<OpenObject>,
    id: Id,
    pub lease_ns: u64,
    forks: u64,
    /// Held for each use of `id`. Once the tenure has ended the id may serve another guard, so `end`
    /// takes this to wait for any use that is under way.
    acting: Mutex<()>,
    /// Becomes 1 when the tenure ends, and is the futex that its watchers sleep on. Relaxed: `acting`
    /// orders it.
    ended: AtomicU32,
}

impl Tenure {
    pub fn new(object: &Arc<OpenObject>, id: Id, lease_ns: u64) -> Self {
        let (object, acting, ended) = (Arc::clone(object), Mutex::new(()), AtomicU32::new(0));
        Self { object, id, lease_ns, forks: forks(), acting, ended }
    }

    /// Stops all further use of the id, and wakes those who wait. Call it before the leader resigns,
    /// and never in a forked child.
    pub fn end(&self) {
        let _alone = self.acting.lock().unwrap_or_else(PoisonError::into_inner);
        self.ended.store(1, Relaxed);
        Futex::new(&self.ended, 0).wake();
    }

    /// Runs `action` under the leader's id. Returns `None` instead once the leader is out of office,
    /// and in a forked child.
    fn act<T>(&self, action: impl FnOnce(&Operation<'_>) -> T) -> Option<T> {
        // Check for a fork first. A child may have inherited the mutex locked, by a thread that it does
        // not have.
        if self.forks != forks() {
            return None;
        }
        let _alone = self.acting.lock().unwrap_or_else(PoisonError::into_inner);
        let op = Operation::new(&self.object, self.id, &Wait::FOREVER);
        (self.ended.load(Relaxed) == 0 && election::in_office(&op)).then(|| action(&op))
    }

    /// Waits until the leader is out of office. Returns false if the wait ended first.
    pub fn wait_lost(&self, wait: &Wait<'_>) -> bool {
        let _uncancellable = Uncancellable::begin();
        let deadline = monotonic_ns().saturating_add(wait.nanos);
        let longest = wait.interrupt.map_or(LOSS_CHECK_NS, |_| CALLBACK_NS);
        loop {
            let gave_up = monotonic_ns() >= deadline
                || wait.is_cancelled()
                || wait.interrupt.is_some_and(|it| it());
            let end = match self.act(|op| op.load(&op.slot(self.id).lease_end)) {
                None => return true,
                Some(_) if gave_up => return false,
                Some(0) => deadline,
                Some(lease_end) => lease_end.min(deadline),
            };
            let (ended, left) =
                (Futex::new(&self.ended, 0), end.saturating_sub(monotonic_ns()).min(longest));
            match wait.canceller {
                Some(canceller) => wait_any(&[ended, canceller.futex()], left),
                None => ended.wait(left),
            };
        }
    }

    /// Renews the lease again and again, until the leader is out of office.
    pub fn keep_renewing(&self) {
        while self.act(|op| election::renew(op).is_ok()) == Some(true) {
            Futex::new(&self.ended, 0).wait(self.lease_ns / RENEWALS);
        }
    }
}
