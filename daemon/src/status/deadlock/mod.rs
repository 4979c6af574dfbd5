//! Finding cycles of waiters.
//!
//! A snapshot is not taken at one instant, so a cycle counts only if a second look finds the same
//! waits under way and no entry made meanwhile.

mod graph;
mod processes;
mod waits;

use crate::text;
use deltalock::Error;
use deltalock::internal::{Inspector, ObjectInfo, Participant, Releaser};
use std::collections::{HashMap, HashSet};
use std::time::Duration;
use waits::Waits;

/// The pause before the second look. A waiter that has just got in has left the queue by then.
const BETWEEN_LOOKS: Duration = Duration::from_millis(50);
/// A message names this many of a cycle's waiters.
const MOST_NAMED: usize = 8;

/// Waiters that each wait for the next, and the last for the first.
pub struct Deadlock {
    /// Whether it is known that nothing ends it but ending a process.
    pub is_sure: bool,
    /// The waiters, each with the name of the object that it waits for.
    pub cycle: Vec<(Participant, String)>,
}

impl Deadlock {
    pub fn message(&self) -> String {
        let named = self.cycle.iter().take(MOST_NAMED);
        let mut steps: Vec<_> =
            named.map(|(who, name)| format!("{} waits for {name:?}", text::process(who))).collect();
        if self.cycle.len() > MOST_NAMED {
            steps.push(format!("{} more wait", self.cycle.len() - MOST_NAMED));
        }
        let (title, unless) = match self.is_sure {
            true => ("deadlock", ""),
            false => ("possible deadlock", "unless a timeout ends it, "),
        };
        format!(
            "{title}: {}, which cannot come free until {} gets in; {unless}end a process in this \
             cycle, and take locks in one order",
            steps.join(", which cannot come free while "),
            self.cycle.first().map(|(who, _)| text::process(who)).unwrap_or_default()
        )
    }
}

/// What one snapshot shows of the objects that somebody waits for.
#[derive(Default)]
pub struct Look {
    objects: Vec<ObjectInfo>,
    /// The pids of the processes that hold for a command or a shell in this PID namespace, each with
    /// whether its hold has a time limit.
    guardians: HashMap<u32, bool>,
}

impl Look {
    pub fn object(&mut self, object: &ObjectInfo) {
        for holder in object.holders.iter().filter(|holder| holder.pid.is_some()) {
            if let Releaser::Guardian(guardian) = holder.hold.releaser {
                self.guardians.insert(guardian, holder.hold.is_limited);
            }
        }
        if !object.waiters.is_empty() && !object.holders.is_empty() {
            self.objects.push(object.clone());
        }
    }

    /// The deadlocks, sure ones first. It takes the second look only if this one shows a cycle.
    pub fn confirm(self, inspector: &Inspector) -> Result<Vec<Deadlock>, Error> {
        if self.deadlocks().is_empty() {
            return Ok(Vec::new());
        }
        std::thread::sleep(BETWEEN_LOOKS);
        let mut second = Self::default();
        inspector.snapshot_of(|object| {
            second.object(object);
            false
        })?;
        second.keep_unchanged_since(&self);
        Ok(second.deadlocks())
    }

    fn keep_unchanged_since(&mut self, first: &Self) {
        let key = |object: &ObjectInfo, who: &Participant| {
            (object.index, object.token, who.id, who.wait.map(|wait| wait.place))
        };
        let mut seen = HashSet::new();
        for object in &first.objects {
            seen.extend(object.holders.iter().chain(&object.waiters).map(|who| key(object, who)));
        }
        for object in &mut self.objects {
            let mut waiters = std::mem::take(&mut object.waiters);
            waiters.retain(|who| seen.contains(&key(object, who)));
            // Readers come and go without changing the token, so each holder is checked as well.
            let mut holders = std::mem::take(&mut object.holders);
            holders.retain(|who| seen.contains(&key(object, who)));
            (object.waiters, object.holders) = (waiters, holders);
        }
    }

    fn deadlocks(&self) -> Vec<Deadlock> {
        let waits = Waits::new(&self.objects, &self.guardians);
        let deadlock = |(nodes, is_sure): (Vec<usize>, bool)| {
            let waiters = nodes.into_iter().filter_map(|node| waits.waiters.get(node));
            let cycle = waiters.map(|&(who, object)| (who.clone(), object.name.clone())).collect();
            Deadlock { is_sure, cycle }
        };
        graph::cycles(&waits.nodes).into_iter().map(deadlock).collect()
    }
}
