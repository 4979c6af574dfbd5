//! What a segment held at about one moment. Every field comes from an untrusted file.

use deltalock_layout::{Capacity, Kind};
use std::time::{Duration, SystemTime};

/// A segment as read from its file. Parts are read one after another, not at one instant.
#[derive(Clone, Debug)]
pub struct Snapshot {
    /// The file's format version.
    pub format: u64,
    /// The file's size.
    pub bytes: u64,
    /// What it was created with room for. Data can grow beyond that, up to `data_limit`.
    pub capacity: Capacity,
    /// Slots with a live participant.
    pub threads_in_use: usize,
    /// Processes that have it open. It has as many records for them as it has slots.
    pub processes_in_use: usize,
    /// Sound objects in the table, whether or not they are listed in `objects`.
    pub objects_in_use: usize,
    /// How many of them the store would free to make room for new ones.
    pub objects_reclaimable: usize,
    /// The most bytes of data that all objects may have together.
    pub data_limit: u64,
    /// Bytes that the file system has set aside for data.
    pub data_reserved: u64,
    /// Bytes of data that objects occupy.
    pub data_in_use: u64,
    /// How many of them belong to reclaimable objects.
    pub data_reclaimable: u64,
    /// Who is creating or removing an object.
    pub table_holder: Option<Participant>,
    /// The Δ that clients use.
    pub delta: Duration,
    /// Whether a daemon published that Δ, now or earlier; if not it is the default.
    pub delta_measured: bool,
    /// Whether a daemon holds the daemon's lock.
    pub daemon_running: bool,
    /// The daemon's report area, all 960 bytes.
    pub report: Vec<u8>,
    /// Timed writes tried since the segment was created.
    pub timed_writes: u64,
    /// Timed writes that came later than Δ.
    pub timing_failures: u64,
    /// Objects reclaimed because the table was full.
    pub reclaimed: u64,
    /// Table entries that make no sense, and are left out of `objects`.
    pub damaged_objects: usize,
    /// The named objects, sorted by name.
    pub objects: Vec<ObjectInfo>,
}

/// One named object.
#[derive(Clone, Debug)]
pub struct ObjectInfo {
    /// Its place in the table, which it keeps for life.
    pub index: usize,
    /// Tells it from the objects that had that place before it, and from those that will.
    pub incarnation: u64,
    /// A valid object name.
    pub name: String,
    /// `None` for a kind that a later release added.
    pub kind: Option<Kind>,
    /// The algorithm's name.
    pub algorithm: &'static str,
    /// The Δ on which its safety rests, if it does.
    pub assumed_delta: Option<Duration>,
    /// Whether it goes once nobody has it open.
    pub is_temporary: bool,
    /// Bytes of data that it occupies.
    pub data_bytes: u64,
    /// A semaphore's slots.
    pub slots: Option<u64>,
    /// Who holds it or leads. In a queue, a receiver is listed once for each message that it has.
    pub holders: Vec<Participant>,
    /// Whether the holders are readers.
    pub shared: bool,
    /// Who waits, in the order of the queue, and then who waits for room or for a change.
    pub waiters: Vec<Participant>,
    /// Who may take the fast path.
    pub resident: Option<Participant>,
    /// The latest token or term.
    pub token: u64,
    /// The leader's value or the decision.
    pub value: Option<Vec<u8>>,
    /// The bytes of a value.
    pub size: Option<u64>,
    /// How often a value has been updated.
    pub version: Option<u64>,
    /// What a message queue contains.
    pub queue: Option<QueueInfo>,
    /// Whether an event is set.
    pub is_set: Option<bool>,
    /// A barrier's current round.
    pub barrier: Option<BarrierInfo>,
    /// Whether a holder died inside and has no successor yet.
    pub owner_died: bool,
    /// The latest death of a holder, if there has been one.
    pub last_death: Option<Death>,
    /// Tries and timed waits that ended without it. Releases before 0.3.0 do not count theirs.
    pub refused: u64,
    /// Entries, or terms. A run of readers counts as one. A queue counts the messages that were sent,
    /// an event the times that it was set, and a barrier the rounds that have ended.
    pub entries: u64,
    /// Entries on the fast path.
    pub fast_entries: u64,
    /// Acquisitions that had to wait.
    pub contended: u64,
    /// Entries that were told of a dead predecessor.
    pub owner_deaths: u64,
    /// Timed writes that came later than Δ, and wedges repaired.
    pub timing_failures: u64,
    /// Live residents that were asked to leave.
    pub revocations: u64,
    /// Revocations that paid for a membarrier.
    pub barriers: u64,
    /// Waits of a real-time thread in which it could not lend its priority to the holder.
    pub unlent: u64,
}

impl ObjectInfo {
    /// How many wait for room in a queue.
    pub fn waiting_senders(&self) -> usize {
        self.waiters.iter().filter(|who| who.wait.is_some_and(|wait| wait.is_for_room)).count()
    }

    /// How many wait for a message.
    pub fn waiting_receivers(&self) -> usize {
        self.waiters.iter().filter(|who| who.wait.is_some_and(|wait| wait.is_for_message)).count()
    }
}

/// What a message queue contains.
#[derive(Clone, Copy, Debug, Default)]
pub struct QueueInfo {
    /// How many messages it has room for.
    pub capacity: usize,
    /// The most bytes in one message.
    pub message_size: usize,
    /// Messages that wait for a receiver, including those whose receiver has died.
    pub depth: usize,
    /// Messages that living senders are writing.
    pub drafts: usize,
    /// Messages that living receivers have.
    pub taken: usize,
    /// How often a message has gone back, because its receiver died or gave it back.
    pub redeliveries: u64,
}

/// A message that a receiver has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeldMessage {
    /// Its place in the order of sending, from 1.
    pub number: u64,
    /// How many receivers have had it, including this one.
    pub attempt: u64,
    /// Its length.
    pub bytes: u64,
}

/// A barrier's current round.
#[derive(Clone, Copy, Debug)]
pub struct BarrierInfo {
    /// How many must come before any passes.
    pub parties: usize,
    /// The living parties that have come.
    pub waiting: usize,
    /// Whether it refuses all parties until it is reset.
    pub is_broken: bool,
}

/// A holder's death inside an object.
#[derive(Clone, Debug, Default)]
pub struct Death {
    /// The holder's process, if that is still known. Its command is empty if only the pid is.
    pub process: Option<Participant>,
    /// When a successor found the death. `None` if none has yet, or if it was of a release before 0.3.0.
    pub found_at: Option<SystemTime>,
}

/// A holder or waiter.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Participant {
    /// Its process id, if it is known to be in the reader's PID namespace.
    pub pid: Option<u32>,
    /// Its process id in its own namespace.
    pub namespace_pid: u32,
    /// The inode of that namespace, or 0 if unknown.
    pub pid_namespace: u64,
    /// The start of its command line, which may contain control characters.
    pub command: String,
    /// The index of its permit in a semaphore, or of its message's cell in a queue.
    pub slot: Option<usize>,
    /// No other participant of the segment ever has this number.
    pub id: u64,
    /// Its hold, where it is listed as a holder.
    pub hold: HoldInfo,
    /// Its wait, where it is listed as a waiter.
    pub wait: Option<Waited>,
}

/// What is known of one hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HoldInfo {
    /// The hold has lasted at least this long. It is zero if the segment does not tell.
    pub age: Duration,
    /// Whether `age` is the whole age. Only commands and leaders note when their holds begin.
    pub is_age_exact: bool,
    /// The object's sequence word, if it must change before this participant can hold anew. Two
    /// looks that find the same participant and the same word have then found the same hold. It is
    /// `None` for a reader, which comes and goes without a trace.
    pub sequence: Option<u64>,
    /// What it has of a queue.
    pub message: Option<HeldMessage>,
    /// Who can end it.
    pub releaser: Releaser,
    /// Whether a time limit or a lease ends it otherwise.
    pub is_limited: bool,
}

/// Who can end a hold. Thread ids are from the participant's PID namespace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Releaser {
    /// This thread alone.
    Thread(u32),
    /// Any thread of the process.
    #[default]
    AnyThread,
    /// The end of a command under `deltalock lock`, or of a shell's section. This is the pid of the
    /// guardian, the process that holds in their name.
    Guardian(u32),
}

/// A wait that is under way. Release 0.1.0 records only its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waited {
    /// Its ticket and object, which no later wait has.
    pub place: u64,
    /// The thread that waits, by its id in the participant's PID namespace.
    pub thread: Option<u32>,
    /// How long it has lasted, if its clock is the reader's.
    pub age: Option<Duration>,
    /// Whether it is for shared use.
    pub as_reader: bool,
    /// Whether it is for a change that any process could make, so that no holder is in its way. That
    /// is so of a wait for a value's change, and of every wait on a queue, an event or a barrier.
    pub is_for_change: bool,
    /// Whether it is for room in a queue.
    pub is_for_room: bool,
    /// Whether it is for a message.
    pub is_for_message: bool,
    /// Whether it is known to have no timeout.
    pub is_endless: bool,
}
