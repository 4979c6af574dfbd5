//! The use of one participant from the process's pool.

use super::Process;
use super::sharing::Needs;
use crate::Result;
use crate::liveness::life;
use crate::sys::fork::forks;
use crate::sys::thread;
use deltalock_layout::Id;
use std::sync::Arc;

/// It goes back to the pool on drop, and must hold nothing by then.
pub struct OwnedId {
    pub id: Id,
    /// Whether it must not be used again.
    pub spent: bool,
    /// Its part, if other guards may use the id too.
    shared: Option<Needs>,
    process: Arc<Process>,
    forks: u64,
}

impl OwnedId {
    pub fn take(process: &Arc<Process>) -> Result<Self> {
        Self::take_for(process, None)
    }

    /// With `needs`, a busy pool may give an id that holds other objects.
    pub fn take_for(process: &Arc<Process>, needs: Option<Needs>) -> Result<Self> {
        let mut local = process.local()?;
        let shared = needs.filter(|_| local.pool.is_busy(&process.peers));
        let joined = shared.and_then(|needs| local.pool.sharing.join(needs, thread::id()));
        let id = match joined.map(|(id, _)| id).or_else(|| local.pool.take_idle(&process.peers)) {
            Some(id) => id,
            None => {
                let owner = local.owner(&process.peers);
                local.pool.add(&process.peers, owner)?
            }
        };
        if let (Some(needs), None) = (shared, joined) {
            local.pool.sharing.begin(id, needs, thread::id());
        }
        // An id that serves several threads names none, so that no priority is lent to the wrong one.
        let acting = if joined.is_none_or(|(_, is_alone)| is_alone) { thread::id() } else { 0 };
        life::set_acting_thread(process.view().slot(id.slot()), id, acting | life::ANY_THREAD);
        process.show_owned(id);
        Ok(Self { id, spent: false, shared, process: Arc::clone(process), forks: forks() })
    }

    /// Whether other guards may use the id too.
    #[inline]
    pub fn is_shared(&self) -> bool {
        self.shared.is_some()
    }

    /// Lets a further guard wait under the id.
    #[inline]
    pub fn end_wait(&self) {
        if self.is_shared() && self.is_ours() {
            self.process.local_as_is().pool.sharing.end_wait(self.id);
        }
    }

    /// False in a forked child.
    pub fn is_ours(&self) -> bool {
        self.forks == forks()
    }
}

impl Drop for OwnedId {
    fn drop(&mut self) {
        if self.is_ours() {
            let pool = &mut self.process.local_as_is().pool;
            if self.shared.is_none_or(|needs| pool.sharing.leave(self.id, needs)) {
                pool.put_back(self.id, self.spent);
            }
        }
    }
}
