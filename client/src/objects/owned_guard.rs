//! Proof that the process holds something.

use super::access::{Hold, Mode};
use super::pending::Grant;
use crate::machine::Cpu;
use crate::process::owned::OwnedId;
use crate::store::Handle;
use crate::{Result, Wait};
use std::fmt;
use std::sync::Arc;

#[cfg(doc)]
use crate::Guard;

/// As [`Guard`], but it belongs to the process: it is `Send`, borrows nothing, and outlives the
/// thread that took it. Each takes a participant slot.
///
/// When the process is killed, the next holder may start while one of its threads is still finishing
/// a system call. Where that matters, check [`token`](Self::token) at the resource.
#[must_use = "it is released at once if unused"]
pub struct OwnedGuard {
    hold: Hold,
    orderly: bool,
    agent: OwnedId,
    handle: Arc<Handle>,
}

impl OwnedGuard {
    pub(super) fn enter(
        handle: &Arc<Handle>,
        agent: OwnedId,
        mode: Mode,
        wait: &Wait<'_>,
    ) -> Result<Option<Self>> {
        handle.check_current()?;
        Ok(handle.enter(agent.id, mode, wait)?.map(|hold| Self {
            hold,
            orderly: true,
            agent,
            handle: Arc::clone(handle),
        }))
    }

    /// See [`Guard::owner_died`].
    pub fn owner_died(&self) -> bool {
        self.hold.entry.owner_died()
    }

    /// See [`Guard::token`].
    pub fn token(&self) -> u64 {
        self.hold.entry.token()
    }

    /// See [`Guard::index`].
    pub fn index(&self) -> usize {
        self.hold.mode().index()
    }

    /// See [`Guard::abandon`].
    pub fn abandon(mut self) {
        self.orderly = false;
    }
}

impl Grant for OwnedGuard {
    fn decline(mut self) {
        self.hold.excuse_panic();
        self.orderly = !self.owner_died();
    }
}

impl Drop for OwnedGuard {
    fn drop(&mut self) {
        if self.agent.is_ours() {
            let cpu = Cpu::new(&self.handle.site, self.hold.me, &Wait::FOREVER);
            self.handle.exit(&cpu, self.hold, self.orderly && self.hold.no_panic_inside());
        }
    }
}

impl fmt::Debug for OwnedGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OwnedGuard")
            .field("of", &self.handle)
            .field("token", &self.token())
            .finish()
    }
}
