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
    /// Held for each use of the id, which serves somebody else after the end.
    acting: Mutex<()>,
    /// 1 after the end. Relaxed: `acting` orders it.
    ended: AtomicU32,
}

impl Tenure {
    pub fn new(object: &Arc<OpenObject>, id: Id, lease_ns: u64) -> Self {
        let (object, acting, ended) = (Arc::clone(object), Mutex::new(()), AtomicU32::new(0));
        Self { object, id, lease_ns, forks: forks(), acting, ended }
    }

    /// To be called before the leader resigns, and not in a forked child.
    pub fn end(&self) {
        let _alone = self.acting.lock().unwrap_or_else(PoisonError::into_inner);
        self.ended.store(1, Relaxed);
        Futex::new(&self.ended, 0).wake();
    }

    /// `None` once it is out of office.
    fn act<T>(&self, action: impl FnOnce(&Operation<'_>) -> T) -> Option<T> {
        // A child might find the mutex locked.
        if self.forks != forks() {
            return None;
        }
        let _alone = self.acting.lock().unwrap_or_else(PoisonError::into_inner);
        let op = Operation::new(&self.object, self.id, &Wait::FOREVER);
        (self.ended.load(Relaxed) == 0 && election::in_office(&op)).then(|| action(&op))
    }

    /// False if the wait ended first.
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

    /// Renews the lease until it is out of office.
    pub fn keep_renewing(&self) {
        while self.act(|op| election::renew(op).is_ok()) == Some(true) {
            Futex::new(&self.ended, 0).wait(self.lease_ns / RENEWALS);
        }
    }
}
