//! Adding samples up, by object and by process.

use deltalock::internal::{ObjectInfo, Participant};
use deltalock_layout::Kind;
use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// An object that fewer samples found held gets no mean hold, which would be mostly chance.
const FEWEST_FOR_MEAN: u64 = 10;

/// The result of sampling.
pub struct Profile {
    pub path: PathBuf,
    pub duration: Duration,
    pub samples: u64,
    /// The objects that were used, in the order of their ranks.
    pub objects: Vec<ObjectProfile>,
}

/// What happened to one object. Objects that had the same name and kind in turn count as one.
#[derive(Default)]
pub struct ObjectProfile {
    pub name: String,
    pub kind: Option<Kind>,
    pub times: Times,
    pub events: Events,
    pub queue: Option<QueueProfile>,
    /// The time held, summed over all holders.
    holder_time: Duration,
    /// The number of samples that found it held.
    times_seen_held: u64,
    was_shared: bool,
    /// Those with the most time first.
    pub processes: Vec<ProcessProfile>,
}

/// What the samples found in a message queue.
#[derive(Clone, Copy, Default)]
pub struct QueueProfile {
    pub capacity: usize,
    pub greatest_depth: usize,
    /// The time spent waiting for room, summed over the senders.
    pub senders_waited: Duration,
    /// The time spent waiting for a message, summed over the receivers.
    pub receivers_waited: Duration,
}

/// One process's part in one object.
pub struct ProcessProfile {
    pub who: Participant,
    pub times: Times,
}

#[derive(Clone, Copy, Default)]
pub struct Times {
    /// The time during which there was at least one holder.
    pub held: Duration,
    /// The time spent waiting, summed over the waiters.
    pub waited: Duration,
    /// The greatest age that any hold was known to have reached.
    pub longest_hold: Duration,
}

/// An object's own counters, which miss nothing that happens between samples.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Events {
    pub entries: u64,
    pub contended: u64,
    pub refused: u64,
    pub owner_deaths: u64,
    pub redeliveries: u64,
}

/// A process's PID namespace and its pid there.
type ProcessKey = (u64, u32);
type Processes = HashMap<ProcessKey, ProcessProfile>;

#[derive(Default)]
pub struct Tally {
    samples: u64,
    /// The incarnation and counters that each entry of the table had when it was last seen.
    counters: HashMap<usize, (u64, Events)>,
    /// By name and the kind's code.
    objects: HashMap<(String, Option<u64>), (ObjectProfile, Processes)>,
}

impl Tally {
    /// Counts the object's events since the last sample. Returns whether anybody holds it or waits
    /// for it, or it is a queue that is in use. It then belongs in the call of [`Self::add_sample`]
    /// that ends this sample.
    pub fn count_events(&mut self, object: &ObjectInfo) -> bool {
        let now = Events::of(object);
        let before = match self.counters.insert(object.index, (object.incarnation, now)) {
            Some((incarnation, before)) if incarnation == object.incarnation => before,
            _ if self.samples == 0 => now,
            // The object is new, so all its events belong to the profile.
            _ => Events::default(),
        };
        if now != before {
            self.entry(object).0.events.add_difference(before, now);
        }
        let is_used_queue = object.queue.is_some_and(|queue| queue.depth != 0 || now != before);
        is_used_queue || !object.holders.is_empty() || waiters(object).next().is_some()
    }

    /// Ends a sample, and charges `time` to each holder and each waiter that it found.
    pub fn add_sample(&mut self, active: &[ObjectInfo], time: Duration) {
        self.samples += 1;
        for object in active {
            let (profile, processes) = self.entry(object);
            profile.was_shared |= object.shared;
            if let Some(queue) = object.queue {
                let sums = profile.queue.get_or_insert_default();
                sums.capacity = queue.capacity;
                sums.greatest_depth = sums.greatest_depth.max(queue.depth);
                sums.senders_waited += time * object.waiting_senders() as u32;
                sums.receivers_waited += time * object.waiting_receivers() as u32;
            }
            if !object.holders.is_empty() {
                profile.times.held += time;
                profile.times_seen_held += 1;
            }
            let mut charged = HashSet::new();
            for holder in &object.holders {
                profile.holder_time += time;
                profile.times.longest_hold = profile.times.longest_hold.max(holder.hold.age);
                let times = times_of(processes, holder);
                times.longest_hold = times.longest_hold.max(holder.hold.age);
                if charged.insert(process_key(holder)) {
                    times.held += time;
                }
            }
            for waiter in waiters(object) {
                profile.times.waited += time;
                times_of(processes, waiter).waited += time;
            }
        }
    }

    fn entry(&mut self, object: &ObjectInfo) -> &mut (ObjectProfile, Processes) {
        let (name, kind) = (&object.name, object.kind);
        self.objects.entry((name.clone(), kind.map(|kind| kind as u64))).or_insert_with(|| {
            (ObjectProfile { name: name.clone(), kind, ..ObjectProfile::default() }, HashMap::new())
        })
    }

    /// Ranks the objects, and the processes of each.
    pub fn finish(self, path: &Path, duration: Duration) -> Profile {
        let with_processes = |(object, processes): (_, Processes)| {
            let mut processes: Vec<_> = processes.into_values().collect();
            // Holders come first, since they are the cause of the waiting.
            processes.sort_by_key(|it| {
                (Reverse((it.times.held, it.times.waited)), process_key(&it.who))
            });
            ObjectProfile { processes, ..object }
        };
        let mut objects: Vec<_> = self.objects.into_values().map(with_processes).collect();
        objects.sort_by_cached_key(|it| {
            let weight = (it.times.held + it.times.waited, it.events.entries, it.events.refused);
            (!it.is_for_exclusion(), Reverse(weight), it.name.clone())
        });
        Profile { path: path.to_owned(), duration, samples: self.samples, objects }
    }
}

impl ObjectProfile {
    /// Whether time spent on it holds work up. A leader leads all day, and a worker that waits for a
    /// notification is merely idle, so such objects would otherwise always come first.
    pub fn is_for_exclusion(&self) -> bool {
        use Kind::{Lock, Mutex, Renaming, Semaphore, Value};
        matches!(self.kind, Some(Lock | Mutex | Semaphore | Renaming | Value))
    }

    /// The time held for each entry, which is known even for holds that are far shorter than the
    /// pause between samples. `None` with readers, whose entries are not counted one by one.
    pub fn mean_hold(&self) -> Option<Duration> {
        let entries = self.events.entries;
        let is_known = entries != 0 && !self.was_shared && self.times_seen_held >= FEWEST_FOR_MEAN;
        is_known.then(|| self.holder_time.div_f64(entries as f64))
    }
}

impl Events {
    fn of(object: &ObjectInfo) -> Self {
        let ObjectInfo { entries, contended, refused, owner_deaths, .. } = *object;
        let redeliveries = object.queue.map_or(0, |queue| queue.redeliveries);
        Self { entries, contended, refused, owner_deaths, redeliveries }
    }

    /// The counters come from the segment, which may be damaged, so nothing here may overflow.
    fn add_difference(&mut self, before: Self, now: Self) {
        let add =
            |sum: &mut u64, before, now: u64| *sum = sum.saturating_add(now.saturating_sub(before));
        add(&mut self.entries, before.entries, now.entries);
        add(&mut self.contended, before.contended, now.contended);
        add(&mut self.refused, before.refused, now.refused);
        add(&mut self.owner_deaths, before.owner_deaths, now.owner_deaths);
        add(&mut self.redeliveries, before.redeliveries, now.redeliveries);
    }
}

/// Leaves out those who wait for a value to change, since no holder keeps them waiting.
fn waiters(object: &ObjectInfo) -> impl Iterator<Item = &Participant> {
    let is_value = object.kind == Some(Kind::Value);
    object
        .waiters
        .iter()
        .filter(move |who| who.wait.is_some_and(|it| !(is_value && it.is_for_change)))
}

fn process_key(who: &Participant) -> ProcessKey {
    (who.pid_namespace, who.namespace_pid)
}

fn times_of<'a>(processes: &'a mut Processes, who: &Participant) -> &'a mut Times {
    let new = || ProcessProfile { who: who.clone(), times: Times::default() };
    &mut processes.entry(process_key(who)).or_insert_with(new).times
}
