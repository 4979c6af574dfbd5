//! Proof that the process holds something.

use super::callback;
use super::hold::{Hold, Mode};
use super::pending::{Decline, Pending};
use crate::algorithms::flag::Flag;
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::process::owned::OwnedId;
use crate::process::sharing::Needs;
use crate::{Result, Wait};
use deltalock_layout::Variant;
use std::fmt;
use std::sync::Arc;

#[derive(Clone, Copy)]
pub(super) enum Request {
    One(Mode),
    Permits(usize),
}

impl Request {
    /// `None` for the other algorithms, which keep more in a participant's slot.
    #[inline]
    fn needs(self, object: &OpenObject) -> Option<Needs> {
        let (tag, is_default) = (object.tag, object.shape.variant == Variant::Resident);
        match self {
            Self::One(Mode::Exclusive) => is_default.then_some(Needs { tag, flags: None }),
            Self::One(Mode::Shared) => Some(Needs { tag, flags: Some(Flag::column(tag)) }),
            Self::One(Mode::Permit(_)) | Self::Permits(_) => Some(Needs { tag, flags: None }),
        }
    }
}

/// As [`Guard`](crate::Guard), but it belongs to the process: it is `Send`, borrows nothing, and outlives the
/// thread that took it. Each takes a participant slot, until the process has 16 in use. After that,
/// guards of different objects share slots.
///
/// When the process is killed, the next holder may start while one of its threads is still finishing
/// a system call. Where that matters, check [`token`](Self::token) at the resource.
#[must_use = "it is released at once if unused"]
pub struct OwnedGuard {
    /// The first, if it has several permits.
    hold: Hold,
    others: Vec<Hold>,
    pub(super) orderly: bool,
    owned: OwnedId,
    object: Arc<OpenObject>,
}

impl OwnedGuard {
    pub(super) fn enter(
        object: &Arc<OpenObject>,
        request: Request,
        wait: &Wait<'_>,
    ) -> Result<Option<Self>> {
        let owned = OwnedId::take_for(&object.process, request.needs(object))?;
        callback::wait(
            object,
            wait,
            |wait| Self::enter_as(object, owned, request, wait),
            Self::decline,
        )
    }

    pub(super) fn pending(object: &Arc<OpenObject>, request: Request) -> Pending<Self> {
        let kept = Arc::clone(object);
        Pending::new(object, true, move |owned, wait| Self::enter_as(&kept, owned, request, wait))
            .sharing(request.needs(object))
    }

    /// For a caller that holds a permit already.
    #[cfg(feature = "internal")]
    pub(super) fn pending_further(object: &Arc<OpenObject>, count: usize) -> Pending<Self> {
        let (kept, request) = (Arc::clone(object), Request::Permits(count));
        Pending::new(object, true, move |owned, wait| {
            Self::enter_as(&kept, owned, request, &Wait { holds_part: true, ..*wait })
        })
        .further(count)
    }

    fn enter_as(
        object: &Arc<OpenObject>,
        owned: OwnedId,
        request: Request,
        wait: &Wait<'_>,
    ) -> Result<Option<Self>> {
        object.check_current()?;
        let held = match request {
            Request::One(mode) => {
                object.enter(owned.id, mode, wait)?.map(|hold| (hold, Vec::new()))
            }
            Request::Permits(count) => {
                object.enter_several(owned.id, count, wait)?.map(|mut all| (all.remove(0), all))
            }
        };
        if held.is_some() {
            owned.end_wait();
        }
        Ok(held.map(|(hold, others)| Self {
            hold,
            others,
            orderly: true,
            owned,
            object: Arc::clone(object),
        }))
    }

    /// What it takes to enter in the same way again.
    pub(super) fn request(&self) -> Result<(Arc<OpenObject>, Request)> {
        let request = match self.others.len() {
            0 => Request::One(self.hold.mode()),
            others => Request::Permits(others + 1),
        };
        self.hold.check_own().map(|()| (Arc::clone(&self.object), request))
    }

    #[cfg(feature = "internal")]
    pub(super) fn holder(&self) -> deltalock_layout::Id {
        self.hold.me
    }

    fn holds(&self) -> impl Iterator<Item = Hold> {
        std::iter::once(self.hold).chain(self.others.iter().copied())
    }

    /// See [`Guard::owner_died`](crate::Guard::owner_died). With several permits, whether that is so of any.
    pub fn owner_died(&self) -> bool {
        self.holds().any(|hold| hold.entry.owner_died())
    }

    /// See [`Guard::token`](crate::Guard::token).
    pub fn token(&self) -> u64 {
        self.others.last().unwrap_or(&self.hold).entry.token()
    }

    /// See [`Guard::index`](crate::Guard::index). With several permits it is the lowest.
    pub fn index(&self) -> usize {
        self.hold.mode().index()
    }

    /// The index of each permit, in rising order.
    pub fn indices(&self) -> Vec<usize> {
        self.holds().map(|hold| hold.mode().index()).collect()
    }

    /// Tells `status` whether the calling thread alone will release it. For the Python package alone.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    #[inline]
    pub fn show_bound(&self, is_bound: bool) {
        // Under a shared id, other threads may release too.
        if self.owned.is_ours() && !self.owned.is_shared() {
            self.object.process.show_bound(self.owned.id, is_bound);
        }
    }

    /// Tells `status` that it is held for a command. For `deltalock-etcd` alone.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn show_command(&self, is_limited: bool) {
        self.object.process.show_command(self.owned.id, is_limited);
    }

    /// Tells `status` that the hold begins now. For `deltalock-etcd` alone.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn show_hold(&self) {
        self.object.process.show_hold(self.owned.id);
    }

    /// See [`Guard::abandon`](crate::Guard::abandon).
    pub fn abandon(mut self) {
        self.orderly = false;
    }
}

impl Decline for OwnedGuard {
    fn decline(mut self) {
        let (others, ours) = (std::mem::take(&mut self.others), self.owned.is_ours());
        others.into_iter().filter(|_| ours).for_each(|hold| self.object.decline(hold));
        self.hold.excuse_panic();
        self.orderly = !self.owner_died();
    }
}

impl Drop for OwnedGuard {
    fn drop(&mut self) {
        if self.owned.is_ours() {
            let op = Operation::new(&self.object, self.hold.me, &Wait::FOREVER);
            let orderly = self.orderly && self.hold.no_panic_inside();
            self.holds().for_each(|hold| self.object.exit(&op, hold, orderly));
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
