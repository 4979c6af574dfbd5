//! Proof that the process holds something.

use crate::acquire::hold::{Hold, Request};
use crate::acquire::pending::{Decline, Pending};
use crate::acquire::{Manner, blocking};
use crate::algorithms::lock::flag::Flag;
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::process::owned::OwnedId;
use crate::process::sharing::Needs;
use crate::{Result, Wait};
use deltalock_layout::Variant;
use std::fmt;
use std::sync::Arc;

/// Several owned guards may share one participant id. This says what a guard for this request must have
/// to itself under that id. It is `None` for the papers' locks, which keep more state in a
/// participant's slot and so cannot share one.
#[inline]
fn needs(request: Request, object: &OpenObject) -> Option<Needs> {
    let (tag, is_default) = (object.tag, object.shape.variant == Variant::Resident);
    match request {
        Request::Exclusive => is_default.then_some(Needs { tag, flags: None }),
        Request::Shared => Some(Needs { tag, flags: Some(Flag::column(tag)) }),
        Request::Permits { .. } => Some(Needs { tag, flags: None }),
    }
}

/// As [`Guard`](crate::Guard), but it belongs to the process: it is `Send`, borrows nothing, and outlives the
/// thread that took it. Each takes a participant slot, until the process has 16 in use. After that,
/// guards of different objects share slots.
///
/// When the process is killed, the next holder may start while one of its threads is still finishing
/// a system call. Where that matters, check [`token`](Self::token) at the resource.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let guard = segment.lock("index")?.acquire_owned(deltalock::Wait::FOREVER)?;
/// std::thread::spawn(move || drop(guard)).join().unwrap();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "it is released at once if unused"]
pub struct OwnedGuard {
    /// The hold, or that of the first permit if it has several.
    hold: Hold,
    others: Vec<Hold>,
    request: Request,
    pub(super) orderly: bool,
    owned: OwnedId,
}

impl OwnedGuard {
    #[inline]
    pub(super) fn enter(
        object: &Arc<OpenObject>,
        request: Request,
        wait: &Wait<'_>,
    ) -> Result<Option<Self>> {
        blocking::compete(object, wait, |wait| Self::attempt(object, request, wait), Self::decline)
    }

    pub(super) fn pending(object: &Arc<OpenObject>, request: Request) -> Pending<Self> {
        // A caller that holds a permit already gets a lane apart from the ordinary futures. They may be
        // waiting for the permit that it holds, so it must not wait behind them.
        let lane =
            if let Request::Permits { count, is_further: true, .. } = request { count } else { 0 };
        let kept = Arc::clone(object);
        Pending::new(object, Manner::Competes(lane), move |wait| {
            Self::attempt(&kept, request, wait)
        })
    }

    fn attempt(
        object: &Arc<OpenObject>,
        request: Request,
        wait: &Wait<'_>,
    ) -> Result<Option<Self>> {
        let owned = OwnedId::take_for(object, needs(request, object))?;
        object.check_current()?;
        let (hold, others) = match request {
            Request::Permits { count, .. } if count != 1 => {
                let Some(mut all) = object.enter_several(owned.id, request, wait)? else {
                    return Ok(None);
                };
                (all.remove(0), all)
            }
            _ => {
                let Some(hold) = object.enter(owned.id, request, wait)? else { return Ok(None) };
                (hold, Vec::new())
            }
        };
        owned.end_wait();
        Ok(Some(Self { hold, others, request, orderly: true, owned }))
    }

    /// The object and request with which a condition variable takes the lock again. It fails in a
    /// forked child.
    pub(super) fn request(&self) -> Result<(Arc<OpenObject>, Request)> {
        self.hold.check_own().map(|()| (Arc::clone(&self.owned.object), self.request))
    }

    #[cfg(feature = "internal")]
    pub(super) fn holder(&self) -> deltalock_layout::Id {
        self.hold.me
    }

    fn holds(&self) -> impl Iterator<Item = Hold> {
        std::iter::once(self.hold).chain(self.others.iter().copied())
    }

    /// See [`Guard::owner_died`](crate::Guard::owner_died). With several permits, it is true if the
    /// last holder of any of them died.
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
            self.owned.object.process.show_bound(self.owned.id, is_bound);
        }
    }

    /// Tells `status` that it is held for a command. For `deltalock-etcd` alone.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn show_command(&self, is_limited: bool) {
        self.owned.object.process.show_command(self.owned.id, is_limited);
    }

    /// Tells `status` that the hold begins now. For `deltalock-etcd` alone.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn show_hold(&self) {
        self.owned.object.process.show_hold(self.owned.id);
    }

    /// Releases it as if it had never been acquired. For the bindings alone.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn put_back_unseen(self) {
        self.decline();
    }

    /// See [`Guard::abandon`](crate::Guard::abandon).
    pub fn abandon(mut self) {
        self.orderly = false;
    }
}

impl Decline for OwnedGuard {
    fn decline(mut self) {
        let (others, ours) = (std::mem::take(&mut self.others), self.owned.is_ours());
        others.into_iter().filter(|_| ours).for_each(|hold| self.owned.object.decline(hold));
        self.hold.excuse_panic();
        self.orderly = !self.owner_died();
    }
}

impl Drop for OwnedGuard {
    fn drop(&mut self) {
        if self.owned.is_ours() {
            let op = Operation::new(&self.owned.object, self.hold.me, &Wait::FOREVER);
            let orderly = self.orderly && self.hold.no_panic_inside();
            self.owned.object.exit(&op, self.hold, orderly);
            self.others.iter().for_each(|&hold| self.owned.object.exit(&op, hold, orderly));
        }
    }
}

impl fmt::Debug for OwnedGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OwnedGuard")
            .field("of", &self.owned.object)
            .field("token", &self.token())
            .finish()
    }
}
