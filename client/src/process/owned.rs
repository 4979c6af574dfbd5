//! The use of one participant from the process's pool.

use super::Process;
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
    process: Arc<Process>,
    forks: u64,
}

impl OwnedId {
    pub fn take(process: &Arc<Process>) -> Result<Self> {
        let mut local = process.local()?;
        let id = match local.pool.take_idle() {
            Some(id) => id,
            None => {
                let owner = local.owner(&process.peers);
                local.pool.add(&process.peers, owner)?
            }
        };
        life::set_acting_thread(
            process.view().slot(id.slot()),
            id,
            thread::id() | life::ANY_THREAD,
        );
        Ok(Self { id, spent: false, process: Arc::clone(process), forks: forks() })
    }

    /// False in a forked child.
    pub fn is_ours(&self) -> bool {
        self.forks == forks()
    }
}

impl Drop for OwnedId {
    fn drop(&mut self) {
        if self.is_ours() {
            self.process.local_as_is().pool.put_back(self.id, self.spent);
        }
    }
}
