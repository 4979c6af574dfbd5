//! Finding the deaths that the kernel did not mark. A peer that cannot be checked counts as alive.
//!
//! A missing file lock proves a death only on a file system where a mapping keeps such locks. Elsewhere
//! the program may just have closed its descriptors.

use super::{life, presence};
use crate::file::SegmentFile;
use crate::sys::futex;
use crate::sys::mapping::Mapping;
use crate::sys::scheduler::Schedule;
use crate::{Error, Result};
use deltalock_layout::{Id, ProcessRecord, Slot, View};
use nix::errno::Errno;
use nix::unistd::Pid;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A mapped segment, in which to look at the processes and participants.
pub struct Peers {
    pub file: SegmentFile,
    pub mapping: Arc<Mapping>,
    /// The inode of the caller's PID namespace, or 0. Relaxed: each process sets it as it joins.
    pub pid_namespace: AtomicU64,
}

impl Peers {
    pub fn map(file: SegmentFile) -> Result<Self> {
        let mapping = file.descriptor.ask(|opened| Mapping::new(opened, &file.geometry));
        let mapping = Arc::new(mapping.map_err(Error::io("map", &file.path))?);
        Ok(Self { file, mapping, pid_namespace: AtomicU64::new(0) })
    }

    #[inline]
    pub fn view(&self) -> &View<'_> {
        self.mapping.view()
    }

    /// The record of the process that `who` belongs to. It means something only while `who` lives.
    pub fn record_of(&self, who: Id) -> &ProcessRecord {
        let view = self.view();
        // Relaxed: it is written before the participant first acts.
        let index = view.slot(who.slot()).process.load(Relaxed);
        &view.processes[index as usize % view.processes.len()]
    }

    /// The pid of `who`, if it is known to be in the caller's PID namespace.
    pub fn pid_of(&self, who: Id) -> Option<u32> {
        pid_in(self.record_of(who), self.pid_namespace.load(Relaxed))
    }

    /// Marks `who` as dead if it is gone although the kernel has not said so. Returns whether that was
    /// the case.
    pub fn mark_dead_if_gone(&self, who: Id) -> bool {
        let (slot, namespace) = (self.view().slot(who.slot()), self.pid_namespace.load(Relaxed));
        let gone =
            life::occupies(slot, who) && participant_is_gone(&self.file, slot, who, namespace);
        if gone {
            self.mark_dead(who);
        }
        gone
    }

    /// Marks a participant as dead and wakes those who watch it. The caller must know that it is gone.
    pub fn mark_dead(&self, who: Id) {
        // SeqCst: what was read of the slot was read while it had this id, which the CAS confirms.
        if self.view().slot(who.slot()).id.compare_exchange(who.0, 0, SeqCst, SeqCst).is_ok() {
            life::wake_watchers(self.view(), who);
        }
    }

    /// The participants that the kernel has not marked as dead.
    pub fn participants(&self) -> impl Iterator<Item = Id> {
        self.view().slots.iter().filter_map(life::participant)
    }

    /// Marks all participants that are gone.
    pub fn sweep(&self) {
        self.participants().for_each(|who| _ = self.mark_dead_if_gone(who));
    }

    /// Frees a process record if its owner is gone, and says whether it is free.
    ///
    /// Where the file lock does not tell, an owner with no living participant counts as gone. Such an
    /// owner may still exist. It then changes the record's cookie when it next takes a slot, in
    /// `Record::confirm`. Only one of that CAS and the one here can succeed, so the owner either keeps
    /// the record or learns that it has lost it.
    pub fn free_record_if_gone(&self, index: usize) -> bool {
        let record = &self.view().processes[index];
        // SeqCst: this reads the cookie and then the slots, while the owner takes a slot and then
        // changes the cookie. So this either sees the slot, or has read the cookie that the owner is
        // about to replace.
        let cookie = record.cookie.load(SeqCst);
        if cookie == 0 {
            return true;
        }
        let has_participant = || {
            self.participants().any(|who| {
                let slot = self.view().slot(who.slot());
                slot.process.load(SeqCst) == index as u64
                    && presence::are_siblings(slot.cookie.load(SeqCst), cookie)
                    && !self.mark_dead_if_gone(who)
            })
        };
        let gone = if presence::is_missing(&self.file, cookie) {
            self.file.can_anchor || !has_participant()
        } else {
            presence::are_siblings(record.shared_cookie.load(SeqCst), cookie) && !has_participant()
        };
        gone && record.cookie.compare_exchange(cookie, 0, SeqCst, SeqCst).is_ok()
    }
}

/// Whether a participant is surely gone, though its slot shows it as alive.
pub fn participant_is_gone(file: &SegmentFile, slot: &Slot, who: Id, pid_namespace: u64) -> bool {
    // There are two ways to ask the kernel whether a thread has ended, and a sandbox may deny either.
    // Only the second knows of a main thread that has exited while its process lives on.
    let has_ended = |thread| {
        Schedule::of(Pid::from_raw(thread as i32)) == Err(Errno::ESRCH) || futex::has_exited(thread)
    };
    // SeqCst: as in `mark_dead`.
    (file.can_anchor && presence::is_missing(file, slot.cookie.load(SeqCst)))
        || life::thread_id(slot, who, pid_namespace).is_some_and(has_ended)
}

/// A process's pid, if it is known to be in the PID namespace with this inode.
pub fn pid_in(record: &ProcessRecord, pid_namespace: u64) -> Option<u32> {
    // Relaxed: they are written before any of its participants acts.
    (pid_namespace != 0 && record.pid_namespace.load(Relaxed) == pid_namespace)
        .then(|| record.pid.load(Relaxed) as u32)
}
