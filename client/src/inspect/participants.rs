//! The living participants of a segment.

use super::{Inspector, Participant, Waited, activity, get};
use crate::Result;
use crate::holding::Roster;
use crate::liveness::peers::participant_is_gone;
use crate::liveness::{life, presence};
use crate::sys::clock::monotonic_ns;
use crate::sys::procfs;
use deltalock_layout::{Header, Id, ProcessRecord, Slot, Waiting, Word, read_bytes};
use std::cell::{Cell, OnceCell};
use std::collections::{BTreeMap, HashMap};

/// One living participant.
pub struct Living {
    pub id: Id,
    pub who: Participant,
    wait: Waited,
    /// The tags of the locks that it is inside by the fast path.
    z: [u64; Slot::Z_CELLS],
    /// Whether it has been deposed, or its lease has run out on a clock that is also ours.
    pub lapsed: bool,
}

/// Participants by slot, and what they wait for and read.
#[derive(Default)]
pub struct Participants {
    participants: BTreeMap<usize, Living>,
    /// The places and slots of those in each queue, by the object's tag: its index plus one.
    waiters: HashMap<u64, Vec<(Waiting, usize)>>,
    /// The slots of each lock's readers, by its tag.
    flags: HashMap<u64, Vec<usize>>,
    permits_listed: Cell<usize>,
    /// The process record that names each recent participant, by its id. It is read when first needed.
    records: OnceCell<HashMap<u64, usize>>,
    /// The inode of the reader's PID namespace, or 0 if `/proc` does not say.
    pid_namespace: u64,
}

/// No more readers than this are listed in one segment, and no more holders of permits and
/// messages. A damaged file could otherwise claim billions of them, and exhaust the reader's memory.
const MOST_LISTED: usize = 1 << 16;

impl Participants {
    /// Reads every slot that has been used, and keeps those whose participants are alive.
    pub fn take(inspector: &Inspector, header: &Header) -> Result<Self> {
        let geometry = &inspector.0.geometry;
        let threads = geometry.capacity.threads;
        let used = get(&header.slots_used).min(threads as u64) as usize;
        let (pid_namespace, clock) = (procfs::pid_namespace(), procfs::time_namespace());
        let (mut participants, mut flags_left) =
            (Self { pid_namespace, ..Self::default() }, MOST_LISTED);

        for (index, place) in inspector.words(geometry.waits, used)?.iter().enumerate() {
            let slot = inspector.record::<Slot>(geometry.slots, index)?;
            let Some(id) = life::participant(&slot).filter(|id| id.slot() == index) else {
                continue;
            };
            if participant_is_gone(&inspector.0, &slot, id, pid_namespace) {
                continue;
            }
            let process = inspector.record::<ProcessRecord>(
                geometry.processes,
                get(&slot.process) as usize % threads,
            )?;
            let same_clock = clock != 0 && clock == get(&process.time_namespace);
            // If `/proc` shows a PID namespace but no time namespace, the kernel has none of those, and
            // so all processes share one clock.
            let has_age = same_clock || (clock == 0 && pid_namespace != 0);
            let place = Waiting(get(place));
            let wait = activity::wait(&slot, id, place, has_age);
            let hold = activity::hold(&slot, id, has_age);
            let who = Participant { id: id.0, hold, ..participants.describe(&process) };
            let end = get(&slot.lease_end);
            let lapsed = end == Slot::DEPOSED || (end != 0 && same_clock && end < monotonic_ns());
            participants
                .participants
                .insert(index, Living { id, who, wait, z: slot.z.each_ref().map(get), lapsed });

            participants
                .waiters
                .entry(place.tag_and_flags() & !Waiting::ABSENT)
                .or_default()
                .push((place, index));
            let row = inspector
                .words(geometry.flags + index * geometry.row_bytes, geometry.row_bytes / 8)?;
            for object in set_bits(&row).take(flags_left) {
                participants.flags.entry(object + 1).or_default().push(index);
                flags_left -= 1;
            }
        }
        Ok(participants)
    }

    /// The process that a record describes, with no hold or wait.
    pub fn describe(&self, process: &ProcessRecord) -> Participant {
        let command = read_bytes(&process.command, get(&process.command_len));
        Participant {
            command: String::from_utf8_lossy(&command).into_owned(),
            ..self.describe_pid(get(&process.pid) as u32, get(&process.pid_namespace))
        }
    }

    /// A process of which only the pid is known, and the PID namespace that it is from.
    pub fn describe_pid(&self, pid: u32, pid_namespace: u64) -> Participant {
        let is_ours = pid_namespace != 0 && pid_namespace == self.pid_namespace;
        Participant {
            pid: is_ours.then_some(pid),
            namespace_pid: pid,
            pid_namespace,
            ..Participant::default()
        }
    }

    pub fn len(&self) -> usize {
        self.participants.len()
    }

    /// Counts a held permit or message, and says whether there is still room to list it.
    pub fn may_list_permit(&self) -> bool {
        self.permits_listed.replace(self.permits_listed.get() + 1) < MOST_LISTED
    }

    /// The living participant that a register names.
    pub fn named_by(&self, register: &Word) -> Option<&Living> {
        self.living(Id::of(get(register)))
    }

    pub fn living(&self, id: Id) -> Option<&Living> {
        self.participants.get(&id.slot()).filter(|participant| participant.id == id)
    }

    /// Reads one slot again, and says whether this participant is alive in it.
    pub fn is_alive_now(&self, inspector: &Inspector, id: Id) -> Result<bool> {
        let geometry = &inspector.0.geometry;
        if id.slot() >= geometry.capacity.threads {
            return Ok(false);
        }
        let slot = inspector.record::<Slot>(geometry.slots, id.slot())?;
        Ok(life::participant(&slot) == Some(id)
            && !participant_is_gone(&inspector.0, &slot, id, self.pid_namespace))
    }

    /// The index of the process record that lists `who` among its latest participants.
    pub fn record_that_names(&self, inspector: &Inspector, who: Id) -> Result<Option<usize>> {
        if self.records.get().is_none() {
            let (geometry, mut records) = (&inspector.0.geometry, HashMap::new());
            let note = |index, record: &ProcessRecord| {
                // A release before 0.3.0 leaves the list of the record's last owner in place.
                let cookie = get(&record.cookie);
                if cookie == 0 || presence::are_siblings(get(&record.keeps_rosters), cookie) {
                    records.extend(record.participants.iter().map(|id| (get(id), index)));
                }
                Ok(())
            };
            inspector.each(geometry.processes, geometry.capacity.threads, note)?;
            self.records.get_or_init(|| records);
        }
        Ok(self.records.get().and_then(|records| records.get(&who.0).copied()))
    }

    /// Those in an object's queue, first to last.
    pub fn waiters(&self, tag: u64, last_ticket: u64) -> Vec<Participant> {
        let mut queue = self.waiters.get(&tag).cloned().unwrap_or_default();
        // Tickets wrap round. All that are in use lie near the latest, so counting from the value
        // that is farthest from it puts them in order.
        let origin = Waiting::new(0, last_ticket).0 ^ 1 << 63;
        queue.sort_by_key(|(place, _)| place.0.wrapping_sub(origin));
        let waiters = queue.iter().filter_map(|(_, slot)| self.participants.get(slot));
        waiters
            .map(|living| Participant { wait: Some(living.wait), ..living.who.clone() })
            .collect()
    }
}

impl Roster for Participants {
    fn is_alive(&self, who: Id) -> bool {
        self.living(who).is_some()
    }

    fn is_inside(&self, who: Id, tag: u64) -> bool {
        self.living(who).is_some_and(|living| living.z.contains(&tag))
    }

    fn flagged(&self, tag: u64) -> Vec<Id> {
        let slots = self.flags.get(&tag).into_iter().flatten();
        slots.filter_map(|slot| Some(self.participants.get(slot)?.id)).collect()
    }
}

fn set_bits(row: &[Word]) -> impl Iterator<Item = u64> {
    let words = (0..).zip(row.iter().map(get)).filter(|&(_, word)| word != 0);
    words.flat_map(|(index, word)| {
        (0..64).filter(move |bit| word >> bit & 1 != 0).map(move |bit| index * 64 + bit)
    })
}
