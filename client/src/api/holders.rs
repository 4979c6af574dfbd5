//! Asking who holds a lock or a semaphore.

use crate::algorithms::lock::flag::Flag;
use crate::algorithms::lock::resident;
use crate::holding::{self, Roster};
use crate::liveness::life;
use crate::liveness::peers::Peers;
use crate::process::OpenObject;
use crate::{Lock, Mutex, Result, RwLock, Semaphore};
use deltalock_layout::{Id, read_bytes};
use std::sync::atomic::Ordering::Relaxed;

/// A holder as others see it.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let lock = segment.lock("index")?;
/// let _guard = lock.acquire()?;
/// for holder in lock.holders()? {
///     println!("held by {:?}: {:?}", holder.pid, holder.command);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holder {
    /// Its process id, if it is known to be in this process's PID namespace.
    pub pid: Option<u32>,
    /// The first 128 bytes of its command line, which may contain control characters.
    pub command: String,
    /// The index of its permit, in a semaphore.
    pub index: Option<usize>,
    /// Whether it is a reader.
    pub shared: bool,
}

impl Lock {
    /// Who holds it now: nobody, one holder, or the readers of the [`RwLock`] of this name.
    ///
    /// It never waits and takes no slot. The answer may be out of date at once, and a lock that
    /// changes hands meanwhile may seem free, so never use it to decide who may act.
    pub fn holders(&self) -> Result<Vec<Holder>> {
        let object = &*self.0.object;
        object.check_current()?;
        let (peers, r) = (&*object.process.peers, &object.record.registers);
        let (holders, shared) = holding::of_lock(peers, object.shape.variant, r, object.tag);
        Ok(holders.into_iter().filter_map(|who| describe(object, who, None, shared)).collect())
    }
}

impl RwLock {
    /// The writer or the readers, as [`Lock::holders`].
    pub fn holders(&self) -> Result<Vec<Holder>> {
        self.0.holders()
    }
}

impl<T> Mutex<T> {
    /// As [`Lock::holders`].
    pub fn holders(&self) -> Result<Vec<Holder>> {
        self.lock.holders()
    }
}

impl Semaphore {
    /// The holder of each permit that is taken, by rising index. Otherwise as [`Lock::holders`].
    pub fn holders(&self) -> Result<Vec<Holder>> {
        let object = &*self.0.object;
        object.check_current()?;
        let holders = holding::of_permits(&*object.process.peers, object.permits()).enumerate();
        Ok(holders.filter_map(|(index, who)| describe(object, who?, Some(index), false)).collect())
    }
}

/// Describes a holder. Returns `None` if the holder has gone, since the record that was read may then
/// have been another process's.
fn describe(object: &OpenObject, who: Id, index: Option<usize>, shared: bool) -> Option<Holder> {
    let peers = &object.process.peers;
    let (record, pid) = (peers.record_of(who), peers.pid_of(who));
    // Relaxed: it is written before the participant first acts.
    let command = read_bytes(&record.command, record.command_len.load(Relaxed));
    let command = String::from_utf8_lossy(&command).into_owned();
    (!peers.mark_dead_if_gone(who) && peers.is_alive(who)).then_some(Holder {
        pid,
        command,
        index,
        shared,
    })
}

/// Relaxed: as in [`holding`].
impl Roster for Peers {
    fn is_alive(&self, who: Id) -> bool {
        life::alive(self.view(), who)
    }

    fn is_inside(&self, who: Id, tag: u64) -> bool {
        resident::z(self.view().slot(who.slot()), tag).load(Relaxed) == tag
    }

    fn flagged(&self, tag: u64) -> Vec<Id> {
        let view = self.view();
        let used = view.slots.iter().take(view.header.slots_used.load(Relaxed) as usize);
        let flags = |who: &Id| view.flags(who.slot())[Flag::column(tag)].load(Relaxed);
        used.filter_map(life::participant).filter(|who| flags(who) & Flag::bit(tag) != 0).collect()
    }
}
