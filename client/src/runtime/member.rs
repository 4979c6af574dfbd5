//! This process as a member of one segment.

use super::presence::{self, Presence};
use super::seat;
use super::{life, registry};
use crate::file::SegmentFile;
use crate::sys::mapping::Mapping;
use crate::sys::process::namespace;
use crate::{Error, Result};
use deltalock_layout::{Id, Process, View, write_bytes};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

/// The pid and command that `status` shows for this process, if not its own.
pub static ALIAS: OnceLock<(u32, String)> = OnceLock::new();

/// What operations need without taking the registry's lock.
///
/// The atomics are written under that lock when the process joins, and read after `joined_at` or a
/// seat has shown that it did, so they are relaxed.
pub struct Member {
    /// Unique in this process, for good.
    pub key: u64,
    pub file: SegmentFile,
    pub mapping: Arc<Mapping>,
    /// The fork count at which this process joined.
    joined_at: AtomicU64,
    record: AtomicUsize,
    cookie: AtomicU64,
    /// Whether this process's threads may become residents.
    pub may_reside: AtomicBool,
    /// Whether a handle that came through `fork` may have lost its object.
    pub has_stale_handles: AtomicBool,
}

impl Member {
    pub fn new(file: SegmentFile) -> Result<Self> {
        // Relaxed: only uniqueness matters.
        static KEYS: AtomicU64 = AtomicU64::new(1);
        let key = KEYS.fetch_add(1, Relaxed);
        let mapping = match key {
            ..=seat::LAST_KEY => Mapping::new(&file.file, &file.geometry),
            _ => Err(std::io::Error::other(
                "this process has opened 3 trillion segments; restart it",
            )),
        };
        let mapping = mapping.map_err(Error::io("map", &file.path))?;
        Ok(Self {
            key,
            file,
            mapping: Arc::new(mapping),
            joined_at: AtomicU64::new(u64::MAX),
            record: AtomicUsize::new(0),
            cookie: AtomicU64::new(0),
            may_reside: AtomicBool::new(false),
            has_stale_handles: AtomicBool::new(false),
        })
    }

    #[inline]
    pub fn view(&self) -> &View<'_> {
        self.mapping.view()
    }

    /// False in a forked child until it has joined in its own right.
    pub fn is_joined(&self) -> bool {
        // Acquire: pairs with `mark_joined`.
        self.joined_at.load(Acquire) == registry::forks()
    }

    pub fn mark_joined(&self) {
        self.joined_at.store(registry::forks(), Release);
    }

    /// The index of this process's record.
    pub fn record(&self) -> usize {
        self.record.load(Relaxed)
    }

    pub fn cookie(&self) -> u64 {
        self.cookie.load(Relaxed)
    }

    /// The record of the process that `who` belongs to. It means something only while `who` lives.
    pub fn process_of(&self, who: Id) -> &Process {
        let view = self.view();
        // Relaxed: it is written before the id.
        let index = view.slot(who.slot()).process.load(Relaxed);
        &view.processes[index as usize % view.processes.len()]
    }

    /// The pid of `who`, if it is known to be in this process's PID namespace.
    pub fn pid_of(&self, who: Id) -> Option<u32> {
        // Relaxed: this process wrote it when it joined.
        let namespace = self.view().processes[self.record()].pid_namespace.load(Relaxed);
        pid_in(self.process_of(who), namespace)
    }

    /// This process's time namespace, or 0 if it cannot tell. Only leases need it, so it is looked up
    /// and shown in the record when first asked for.
    pub fn clock(&self) -> u64 {
        // Relaxed: a peer reads it after the lease that it is for, and 0 is safe anyway.
        let shown = &self.view().processes[self.record()].time_namespace;
        if shown.load(Relaxed) == 0 {
            shown.store(namespace("/proc/self/ns/time"), Relaxed);
        }
        shown.load(Relaxed)
    }

    /// Whether `who` is a living participant of this process.
    pub fn is_ours(&self, who: Id) -> bool {
        // Relaxed: as in `process_of`.
        life::alive(self.view(), who)
            && self.view().slot(who.slot()).cookie.load(Relaxed) == self.cookie()
    }

    /// Whether the process with this cookie is surely gone.
    pub fn is_absent(&self, cookie: u64) -> bool {
        let present = |cookie| presence::is_present(&self.file.file, cookie);
        // Not finding our own lock would mean that the program has closed our descriptor.
        cookie != self.cookie()
            && matches!(present(cookie), Ok(false))
            && matches!(present(self.cookie()), Ok(true))
    }

    /// Declares `who` dead if its process is gone although the kernel has not said so.
    pub fn bury_if_absent(&self, who: Id) -> bool {
        let view = self.view();
        let slot = view.slot(who.slot());
        // SeqCst: the cookie is read while the id is still `who`'s, which the CAS confirms.
        let absent = life::alive(view, who) && self.is_absent(slot.cookie.load(SeqCst));
        if absent && slot.id.compare_exchange(who.0, 0, SeqCst, SeqCst).is_ok() {
            life::spread_news(view, who);
        }
        absent
    }

    /// Buries every occupant whose process is gone.
    pub fn sweep(&self) {
        for who in self.view().slots.iter().filter_map(life::occupant) {
            self.bury_if_absent(who);
        }
    }

    /// Proves this process's presence and takes a process record.
    pub fn enrol(&self) -> Result<Presence> {
        let presence =
            Presence::establish(&self.file).map_err(Error::io("lock", &self.file.path))?;
        self.cookie.store(presence.cookie, Relaxed);
        let view = self.view();
        let count = view.processes.len();
        // Relaxed: any starting point will do.
        let start = view.header.process_cursor.fetch_add(1, Relaxed) as usize % count;
        let take = |&index: &usize| {
            // SeqCst: a reclaimer that sees a pin of ours must see this cookie.
            let cookie = &view.processes[index].cookie;
            let old = cookie.load(SeqCst);
            (old == 0 || self.is_absent(old))
                && cookie.compare_exchange(old, presence.cookie, SeqCst, SeqCst).is_ok()
        };
        let index =
            (start..count).chain(0..start).find(take).ok_or_else(|| self.full("processes"))?;
        self.record.store(index, Relaxed);
        describe(&view.processes[index]);
        for word in view.pins(index) {
            // Relaxed: a stale pin only keeps an object a little longer.
            word.store(0, Relaxed);
        }
        Ok(presence)
    }

    /// Gives the process record back.
    pub fn leave(&self) {
        // Release: the next owner comes after all our writes to it.
        self.view().processes[self.record()].cookie.store(0, Release);
    }

    /// The error for running out of slots or process records.
    pub fn full(&self, what: &'static str) -> Error {
        Error::Full {
            path: self.file.path.clone(),
            what,
            limit: self.view().slots.len(),
            remedy: "end some, or create a larger segment with `deltalock init --threads`",
        }
    }
}

/// Relaxed throughout: peers come here from a slot's id, which is published later.
fn describe(record: &Process) {
    let (pid, command) = ALIAS.get().cloned().unwrap_or_else(|| {
        let words: Vec<_> =
            std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
        (std::process::id(), words.join(" "))
    });
    record.pid.store(pid.into(), Relaxed);
    record.pid_namespace.store(namespace("/proc/self/ns/pid"), Relaxed);
    record.time_namespace.store(0, Relaxed);
    record.fences_done.store(record.fences_asked.load(Relaxed), Relaxed);
    write_bytes(&record.command, command.as_bytes());
    record.command_len.store(command.len() as u64, Relaxed);
}

/// A process's pid, if it is known to be in the PID namespace with this inode.
pub fn pid_in(record: &Process, pid_namespace: u64) -> Option<u32> {
    // Relaxed: see `describe`.
    (pid_namespace != 0 && record.pid_namespace.load(Relaxed) == pid_namespace)
        .then(|| record.pid.load(Relaxed) as u32)
}
