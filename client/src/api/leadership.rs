//! Proof that the process leads.

use super::check_value;
use super::tenure::Tenure;
use crate::acquire::Manner;
use crate::acquire::pending::Decline;
use crate::algorithms::election::{self, Deposed};
use crate::algorithms::lock::entry::Entry;
use crate::machine::Operation;
use crate::process::helper;
use crate::process::owned::OwnedId;
use crate::sys::thread::Thread;
use crate::{Error, Pending, Result, Wait};
use std::sync::{Arc, Mutex, PoisonError};
use std::{fmt, thread};

/// Being the leader. It resigns on drop, and belongs to the process as an
/// [`OwnedGuard`](crate::OwnedGuard) does.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let election = segment.election("scheduler")?.with_lease(std::time::Duration::from_secs(10))?;
/// let leadership = election.campaign(b"starting")?;
/// leadership.keep_renewing()?;
/// leadership.proclaim(b"10.0.0.1:80")?;
/// leadership.resign();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Once the lease has run out, renewing and proclaiming give [`Error::Deposed`]. Stop the leader's work then.
#[must_use = "it resigns at once if unused"]
pub struct Leadership {
    entry: Entry,
    orderly: bool,
    unwinding: bool,
    /// Held while the value is changed, since the leader's note allows only one writer.
    proclaiming: Mutex<()>,
    tenure: Arc<Tenure>,
    renewer: Mutex<Option<Thread>>,
    owned: OwnedId,
}

impl Leadership {
    pub(super) fn new(owned: OwnedId, entry: Entry, lease_ns: u64) -> Self {
        Self {
            entry,
            orderly: true,
            unwinding: thread::panicking(),
            proclaiming: Mutex::new(()),
            tenure: Arc::new(Tenure::new(&owned.object, owned.id, lease_ns)),
            renewer: Mutex::new(None),
            owned,
        }
    }

    fn op(&self) -> Result<Operation<'_>> {
        let op = Operation::new(&self.owned.object, self.owned.id, &Wait::FOREVER);
        if self.owned.is_ours() && election::in_office(&op) { Ok(op) } else { Err(Error::Deposed) }
    }

    /// Greater than every earlier leader's term, so it serves as a fencing token.
    pub fn term(&self) -> u64 {
        self.entry.token()
    }

    /// Whether the last leader died, panicked or was deposed rather than resigning.
    pub fn owner_died(&self) -> bool {
        self.entry.owner_died()
    }

    /// False once the lease has run out, and in a forked child. It never becomes true again.
    pub fn is_leader(&self) -> bool {
        self.op().is_ok()
    }

    /// Waits until [`is_leader`](Self::is_leader) is false, or gives false if `wait` ends first. A
    /// standby may take over at that very moment, so only the [`term`](Self::term) keeps their work apart.
    pub fn wait_lost(&self, wait: Wait<'_>) -> bool {
        self.tenure.wait_lost(&wait)
    }

    /// A future that ends when the lease runs out or the leader resigns. It borrows nothing, and
    /// has a thread of its own while it waits.
    pub fn lost(&self) -> Pending<()> {
        let tenure = Arc::clone(&self.tenure);
        Pending::new(&self.owned.object, Manner::Alone, move |wait| {
            Ok(tenure.wait_lost(wait).then_some(()))
        })
    }

    /// Has a thread of the library renew the lease from now on. The leader is then deposed if its
    /// whole process is stopped, but no longer if only its own thread hangs. With no lease it does nothing.
    pub fn keep_renewing(&self) -> Result<()> {
        self.renew()?;
        let mut renewer = self.renewer.lock().unwrap_or_else(PoisonError::into_inner);
        if self.tenure.lease_ns != 0 && renewer.is_none() {
            let tenure = Arc::clone(&self.tenure);
            let thread = helper::spawn(helper::RENEWER, move || tenure.keep_renewing());
            *renewer = Some(
                thread
                    .map_err(Error::io("start a thread for", self.owned.object.process.path()))?,
            );
        }
        Ok(())
    }

    /// Changes the value that observers see, in the same term.
    pub fn proclaim(&self, value: &[u8]) -> Result<()> {
        check_value(value)?;
        let op = self.op()?;
        let _alone = self.proclaiming.lock().unwrap_or_else(PoisonError::into_inner);
        election::proclaim(&op, self.term(), value);
        Ok(())
    }

    /// Restarts the lease, or gives [`Error::Deposed`] if it has run out. With no lease it does nothing.
    pub fn renew(&self) -> Result<()> {
        election::renew(&self.op()?).map_err(|Deposed| Error::Deposed)
    }

    /// Tells `status` that it leads for a command. For the `deltalock` binary and `deltalock-etcd`
    /// alone.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn show_command(&self, is_limited: bool) {
        self.owned.object.process.show_command(self.owned.id, is_limited);
    }

    /// Tells `status` that the term begins now. For `deltalock-etcd` alone.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn show_hold(&self) {
        self.owned.object.process.show_hold(self.owned.id);
    }

    /// Leaves office, as dropping it does.
    pub fn resign(self) {}

    /// Leaves office as if by dying: the next leader sees [`owner_died`](Self::owner_died).
    pub fn abandon(mut self) {
        self.orderly = false;
    }
}

impl Decline for Leadership {
    fn decline(mut self) {
        self.unwinding = true;
        self.orderly = !self.owner_died();
    }
}

impl Drop for Leadership {
    fn drop(&mut self) {
        if self.owned.is_ours() {
            self.tenure.end();
            let orderly = self.orderly && (self.unwinding || !thread::panicking());
            let op = Operation::new(&self.owned.object, self.owned.id, &Wait::FOREVER);
            self.owned.spent = election::resign(&op, orderly).is_err();
        } else {
            // A forked child does not have the renewing thread, so it must not wait for that thread to
            // end.
            std::mem::forget(std::mem::take(&mut self.renewer));
        }
    }
}

impl fmt::Debug for Leadership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Leadership")
            .field("of", &self.owned.object)
            .field("term", &self.term())
            .finish()
    }
}
