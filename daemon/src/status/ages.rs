//! Lower bounds for the ages of holds, from looking at a segment more than once.
//!
//! The fast path reads no clock, so the segment does not say when a hold through a library began.
//! But a hold is at least as old as the first look that found it. The difficulty is to know that it
//! is the same hold, and that its holder has not left and come back. Either of two things proves it:
//!
//! - The object's sequence word is unchanged, since each entry advances it.
//! - The only thread that can release the hold has not run. This serves for a reader, which advances
//!   nothing, and for a permit of a semaphore whose other permits keep changing hands.

use crate::sys::procfs::{self, Status};
use deltalock::internal::{ObjectInfo, Participant, Releaser};
use std::collections::HashMap;
use std::time::Instant;

/// The holds that the last look found.
#[derive(Default)]
pub struct HoldAges(HashMap<Key, Sighting>);

#[derive(PartialEq, Eq, Hash)]
struct Key {
    /// The object's index and incarnation.
    object: (usize, u64),
    participant: u64,
    permit: Option<usize>,
}

struct Sighting {
    /// The hold had begun by this time.
    since: Instant,
    sequence: Option<u64>,
    /// The releasing thread's sleep just after the look, and when that sleep was first seen.
    sleep: Option<(Sleep, Instant)>,
}

/// One sleep of one thread. Its count of context switches rises before it can sleep again.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Sleep {
    thread: u32,
    switches: u64,
}

impl HoldAges {
    /// Raises the age of each hold that an earlier look also found, and remembers these holds in
    /// place of those. `began` is a time before the objects were read.
    pub fn update(&mut self, objects: &mut [ObjectInfo], began: Instant) {
        let earlier = std::mem::take(&mut self.0);
        let mut sleeps = Sleeps::default();
        for object in objects {
            let has_company = object.shared || object.slots.is_some();
            for holder in object.holders.iter_mut().filter(|holder| !holder.hold.is_age_exact) {
                let key = Key {
                    object: (object.index, object.incarnation),
                    participant: holder.id,
                    permit: holder.slot,
                };
                let sleep = has_company.then(|| sleeps.of(holder)).flatten();
                let now = Instant::now();
                let mut sighting = Sighting {
                    since: now,
                    sequence: holder.hold.sequence,
                    sleep: sleep.map(|sleep| (sleep, now)),
                };
                let is_same = earlier.get(&key).is_some_and(|last| sighting.continue_from(last));
                if is_same {
                    let age = began.saturating_duration_since(sighting.since);
                    holder.hold.age = holder.hold.age.max(age);
                }
                self.0.insert(key, sighting);
            }
        }
    }
}

impl Sighting {
    /// Moves `since` back as far as the last sighting proves, and says whether it proves anything.
    fn continue_from(&mut self, last: &Self) -> bool {
        let same_entry = self.sequence.is_some() && self.sequence == last.sequence;
        let same_sleep = self.sleep.zip(last.sleep).filter(|(now, then)| now.0 == then.0);
        if let Some((_, then)) = same_sleep {
            // The thread may have left and come back between the last look and the start of this
            // sleep, so only the sleep counts.
            (self.sleep, self.since) = (Some(then), then.1);
        }
        if same_entry {
            self.since = self.since.min(last.since);
        }
        same_entry || same_sleep.is_some()
    }
}

/// The sleeps of threads during one look. A thread with many holds is asked about only once.
#[derive(Default)]
struct Sleeps {
    is_own_proc: Option<bool>,
    by_thread: HashMap<u32, Option<Sleep>>,
}

impl Sleeps {
    /// `None` if the thread is running, if another thread could release, or if `/proc` does not say.
    fn of(&mut self, holder: &Participant) -> Option<Sleep> {
        let Releaser::Thread(thread) = holder.hold.releaser else { return None };
        if holder.pid.is_none() || !*self.is_own_proc.get_or_insert_with(procfs::is_own_proc) {
            return None;
        }
        *self.by_thread.entry(thread).or_insert_with(|| {
            let status = Status::of(thread).filter(|status| status.state() != Some('R'))?;
            let switches = status.number::<u64>("voluntary_ctxt_switches:")?
                + status.number::<u64>("nonvoluntary_ctxt_switches:")?;
            Some(Sleep { thread, switches })
        })
    }
}
