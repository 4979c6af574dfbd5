//! The use of one participant from the process's [`pool`](super::pool).

use super::sharing::Needs;
use super::{OpenObject, Process};
use crate::Result;
use crate::liveness::life;
use crate::sys::fork::forks;
use crate::sys::thread;
use deltalock_layout::Id;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

/// An id under which the process holds or waits for one object. It goes back to the pool on drop, and
/// must hold nothing by then.
pub struct OwnedId {
    pub id: Id,
    /// Whether the id must not be used again, as after a leader has been deposed.
    pub spent: bool,
    pub object: Arc<OpenObject>,
    source: Source,
    forks: u64,
}

#[derive(Clone, Copy)]
enum Source {
    /// This cell of the process's spares, to which it returns without a lock.
    Spare(usize),
    Pool,
    /// The pool, but other guards may use the id too. The `Needs` say what this guard has to itself.
    Shared(Needs),
}

impl OwnedId {
    /// Takes an id that nobody else uses.
    pub fn take(object: &Arc<OpenObject>) -> Result<Self> {
        Self::take_for(object, None)
    }

    /// Takes an id. If `needs` is given and the pool is busy, the id may be one under which other
    /// guards already hold other objects.
    #[inline]
    pub fn take_for(object: &Arc<OpenObject>, needs: Option<Needs>) -> Result<Self> {
        let process = &*object.process;
        let spare = process.is_sure_of_record().then(|| process.spares.take(process.view()));
        let (id, source, is_only_thread) = match spare.flatten() {
            Some((id, cell)) => (id, Source::Spare(cell), true),
            None => take_from_pool(process, needs)?,
        };
        // An id that serves several threads names none, so that no priority is lent to the wrong one.
        let acting = if is_only_thread { thread::id() } else { 0 };
        life::set_acting_thread(process.view().slot(id.slot()), id, acting | life::ANY_THREAD);
        process.show_owned(id);
        Ok(Self { id, spent: false, object: Arc::clone(object), source, forks: forks() })
    }

    /// Whether other guards may use the id too.
    #[inline]
    pub fn is_shared(&self) -> bool {
        matches!(self.source, Source::Shared(_))
    }

    /// Says that the wait has succeeded, so that a further guard may wait under the id.
    #[inline]
    pub fn end_wait(&self) {
        if self.is_shared() && self.is_ours() {
            self.object.process.local_as_is().pool.sharing.end_wait(self.id);
        }
    }

    /// False in a forked child.
    #[inline]
    pub fn is_ours(&self) -> bool {
        self.forks == forks()
    }

    #[cold]
    fn return_to_pool(&self) {
        let process = &*self.object.process;
        let pool = &mut process.local_as_is().pool;
        if !matches!(self.source, Source::Shared(needs) if !pool.sharing.leave(self.id, needs)) {
            pool.put_back(&process.spares, self.id, self.spent);
        }
    }
}

impl Drop for OwnedId {
    #[inline]
    fn drop(&mut self) {
        match self.source {
            _ if !self.is_ours() => {}
            Source::Spare(cell) if !self.spent => {
                self.object.process.spares.put_back(cell, self.id)
            }
            _ => self.return_to_pool(),
        }
    }
}

/// Takes an id under the process's lock. The `bool` says whether the calling thread has acquired all of
/// the guards that use the id.
#[cold]
fn take_from_pool(process: &Process, needs: Option<Needs>) -> Result<(Id, Source, bool)> {
    let mut local = process.local()?;
    if let Some((id, cell)) = process.spares.take(process.view()) {
        return Ok((id, Source::Spare(cell), true));
    }
    let shared = needs.filter(|_| local.pool.is_busy(&process.peers));
    if let Some(needs) = shared
        && let Some((id, is_only_thread)) = local.pool.sharing.join(needs, thread::id())
    {
        return Ok((id, Source::Shared(needs), is_only_thread));
    }
    let owner = local.owner(&process.peers);
    let id = local.pool.take(&process.peers, owner)?;
    if let Some(needs) = shared {
        local.pool.sharing.begin(id, needs, thread::id());
    }
    Ok((id, shared.map_or(Source::Pool, Source::Shared), true))
}

impl Process {
    /// An id that lasts as long as the process has the segment open. It owns the process's messages, and
    /// never waits, so any number of threads may use it at once.
    pub fn lasting_id(&self) -> Result<Id> {
        // Acquire and Release: the participant is whole before another thread uses its id.
        let known = || {
            Some(Id(self.spares.lasting.load(Acquire))).filter(|&id| life::alive(self.view(), id))
        };
        if let Some(id) = self.is_sure_of_record().then(known).flatten() {
            return Ok(id);
        }
        let mut local = self.local()?;
        if let Some(id) = known() {
            return Ok(id);
        }
        let owner = local.owner(&self.peers);
        let id = local.pool.take(&self.peers, owner)?;
        self.show_owned(id);
        self.spares.lasting.store(id.0, Release);
        Ok(id)
    }
}
