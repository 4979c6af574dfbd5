//! This process's record in a segment.

use crate::liveness::peers::Peers;
use crate::liveness::presence;
use crate::{Error, Result};
use deltalock_layout::{Id, ProcessRecord, View, write_bytes};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, OnceLock};

/// The pid and command that `status` shows for this process, if not its own.
pub static ALIAS: OnceLock<(u32, String)> = OnceLock::new();

/// The entry of the segment's process table that this process has taken. It is given back on drop.
///
/// SeqCst on the cookie: whoever sees an object opened, or a slot taken, must see whose it is.
pub struct Record {
    peers: Arc<Peers>,
    pub index: usize,
    /// The process's cookie, as its slots show it.
    pub cookie: u64,
    /// Whether peers may take the record away whenever the process has no living participant.
    pub needs_participant: bool,
    /// The cookie that the record has now. `confirm` changes it, but it stays within the same file lock
    /// as `cookie`.
    shown: AtomicU64,
}

impl Record {
    /// Takes a free record. Where the file lock cannot show that the process exists, the caller gives
    /// a `participant` whose life shows it instead.
    pub fn take(
        peers: &Arc<Peers>,
        cookie: u64,
        is_shared: bool,
        participant: Option<Id>,
    ) -> Result<Self> {
        let view = peers.view();
        let count = view.processes.len();
        // Relaxed: any starting point will do.
        let start = view.header.joins.fetch_add(1, Relaxed) as usize % count;
        // A process that can no longer open the file cannot tell whether a record's owner has gone, so
        // it can take only a record that is already free. For its sake, each process that joins looks
        // at the record half a table ahead of the cursor. If that one's owner has gone, it frees all
        // such records.
        let ahead = (start + count / 2) % count;
        if view.processes[ahead].cookie.load(SeqCst) != 0 && peers.free_record_if_gone(ahead) {
            (0..count).for_each(|index| _ = peers.free_record_if_gone(index));
        }
        let take = |&index: &usize| {
            peers.free_record_if_gone(index) && {
                if let Some(who) = participant {
                    view.slot(who.slot()).process.store(index as u64, SeqCst);
                }
                view.processes[index].cookie.compare_exchange(0, cookie, SeqCst, SeqCst).is_ok()
            }
        };
        let index =
            (start..count).chain(0..start).find(take).ok_or_else(|| full(peers, "processes"))?;
        view.processes[index].shared_cookie.store(if is_shared { cookie } else { 0 }, SeqCst);
        describe(&view.processes[index], peers.pid_namespace.load(Relaxed));
        for word in view.opened(index) {
            // Relaxed: a stale bit only keeps an object a little longer.
            word.store(0, Relaxed);
        }
        let needs_participant = participant.is_some();
        Ok(Self {
            peers: Arc::clone(peers),
            index,
            cookie,
            needs_participant,
            shown: cookie.into(),
        })
    }

    pub fn view(&self) -> &View<'_> {
        self.peers.view()
    }

    pub fn get(&self) -> &ProcessRecord {
        &self.peers.view().processes[self.index]
    }

    /// True only if no peer has taken the record away. While another thread is in
    /// [`confirm`](Self::confirm), it may be false although the record is still ours.
    pub fn is_ours(&self) -> bool {
        self.get().cookie.load(SeqCst) == self.shown.load(SeqCst)
    }

    /// Call this after taking a slot. It changes the cookie, which stops any peer that is about to take
    /// the record away, and returns false if one already has.
    pub fn confirm(&self) -> bool {
        let next = presence::sibling(self.shown.load(SeqCst));
        let confirmed = self.replace_cookie(next);
        if confirmed {
            self.shown.store(next, SeqCst);
        }
        confirmed
    }

    fn replace_cookie(&self, new: u64) -> bool {
        self.get().cookie.compare_exchange(self.shown.load(SeqCst), new, SeqCst, SeqCst).is_ok()
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        self.replace_cookie(0);
    }
}

/// The error for running out of slots or process records.
pub fn full(peers: &Peers, what: &'static str) -> Error {
    Error::Full {
        path: peers.file.path.clone(),
        what,
        limit: peers.view().slots.len(),
        remedy: "one more is needed: end some, or stop the segment's users and raise the limit with \
                 `deltalock resize --threads N` (`deltalock init` sizes a new segment)",
    }
}

/// Writes who this process is. The stores are relaxed, because peers find the record through a
/// participant that has acted, and none of this process's participants has acted yet.
fn describe(record: &ProcessRecord, pid_namespace: u64) {
    let (pid, command) = ALIAS.get().cloned().unwrap_or_else(|| {
        let words: Vec<_> =
            std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
        (std::process::id(), words.join(" "))
    });
    record.pid.store(pid.into(), Relaxed);
    record.pid_namespace.store(pid_namespace, Relaxed);
    record.time_namespace.store(0, Relaxed);
    record.fencer.store(0, Relaxed);
    record.fences_done.store(record.fences_asked.load(Relaxed), Relaxed);
    write_bytes(&record.command, command.as_bytes());
    record.command_len.store(command.len() as u64, Relaxed);
}
