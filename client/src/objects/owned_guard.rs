//! Proof that the process holds something.

use super::callback;
use super::hold::{Hold, Mode};
use super::pending::{Decline, Pending};
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::process::owned::OwnedId;
use crate::{Result, Wait};
use std::fmt;
use std::sync::Arc;

/// As [`Guard`](crate::Guard), but it belongs to the process: it is `Send`, borrows nothing, and outlives the
/// thread that took it. Each takes a participant slot.
///
/// When the process is killed, the next holder may start while one of its threads is still finishing
/// a system call. Where that matters, check [`token`](Self::token) at the resource.
#[must_use = "it is released at once if unused"]
pub struct OwnedGuard {
    hold: Hold,
    orderly: bool,
    owned: OwnedId,
    object: Arc<OpenObject>,
}

impl OwnedGuard {
    pub(super) fn enter(
        object: &Arc<OpenObject>,
        mode: Mode,
        wait: &Wait<'_>,
    ) -> Result<Option<Self>> {
        let owned = OwnedId::take(&object.process)?;
        callback::wait(
            object,
            wait,
            |wait| Self::enter_as(object, owned, mode, wait),
            Self::decline,
        )
    }

    pub(super) fn pending(object: &Arc<OpenObject>, mode: Mode) -> Pending<Self> {
        let kept = Arc::clone(object);
        Pending::new(object, true, move |owned, wait| Self::enter_as(&kept, owned, mode, wait))
    }

    fn enter_as(
        object: &Arc<OpenObject>,
        owned: OwnedId,
        mode: Mode,
        wait: &Wait<'_>,
    ) -> Result<Option<Self>> {
        object.check_current()?;
        Ok(object.enter(owned.id, mode, wait)?.map(|hold| Self {
            hold,
            orderly: true,
            owned,
            object: Arc::clone(object),
        }))
    }

    /// See [`Guard::owner_died`](crate::Guard::owner_died).
    pub fn owner_died(&self) -> bool {
        self.hold.entry.owner_died()
    }

    /// See [`Guard::token`](crate::Guard::token).
    pub fn token(&self) -> u64 {
        self.hold.entry.token()
    }

    /// See [`Guard::index`](crate::Guard::index).
    pub fn index(&self) -> usize {
        self.hold.mode().index()
    }

    /// Tells `status` whether the calling thread alone will release it. For the Python package alone.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    #[inline]
    pub fn show_bound(&self, is_bound: bool) {
        if self.owned.is_ours() {
            self.object.process.show_bound(self.owned.id, is_bound);
        }
    }

    /// See [`Guard::abandon`](crate::Guard::abandon).
    pub fn abandon(mut self) {
        self.orderly = false;
    }
}

impl Decline for OwnedGuard {
    fn decline(mut self) {
        self.hold.excuse_panic();
        self.orderly = !self.owner_died();
    }
}

impl Drop for OwnedGuard {
    fn drop(&mut self) {
        if self.owned.is_ours() {
            let op = Operation::new(&self.object, self.hold.me, &Wait::FOREVER);
            self.object.exit(&op, self.hold, self.orderly && self.hold.no_panic_inside());
        }
    }
}

impl fmt::Debug for OwnedGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OwnedGuard")
            .field("of", &self.object)
            .field("token", &self.token())
            .finish()
    }
}
