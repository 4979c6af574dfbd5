//! Who waits for whom: waiters for objects, objects for holders, and holders for waiters.

use super::graph::Node;
use super::processes::{self, Processes};
use deltalock::internal::{ObjectInfo, Participant, Releaser};
use std::collections::{HashMap, HashSet};

pub struct Waits<'a> {
    /// The waiters, each with the object that it waits for. Waiter `i` has node `i`.
    pub waiters: Vec<(&'a Participant, &'a ObjectInfo)>,
    pub nodes: Vec<Node>,
}

impl<'a> Waits<'a> {
    pub fn new(objects: &'a [ObjectInfo], guardians: &HashMap<u32, bool>) -> Self {
        let queues: Vec<_> = objects.iter().map(queue).collect();
        let waiters: Vec<_> = (objects.iter().zip(&queues))
            .flat_map(|(object, queue)| queue.iter().map(move |&who| (who, object)))
            .collect();
        let mut nodes = vec![Node::default(); waiters.len()];
        let mut holders = Holders::new(&waiters, guardians);
        let mut waiter = 0;
        for (object, queue) in objects.iter().zip(&queues) {
            // A semaphore with a free permit lets a waiter in, whatever its holders do. But if its first
            // waiter is asleep all the same, that one most likely wants more permits than are free.
            let is_full = object.slots.is_none_or(|slots| object.holders.len() as u64 >= slots);
            let wants_more = !is_full && queue.first().is_some_and(|who| sleeps(who));
            let in_the_way = object.holders.iter().filter(|_| is_full || wants_more);
            let needs = in_the_way.map(|who| holders.node(who, &mut nodes)).collect();
            nodes.push(Node { needs, needs_all: object.slots.is_none(), is_unsure: !is_full });

            // While readers hold, a waiting reader is kept out only by the writers ahead of it.
            // `writers` has the last of those with a timeout, and the last without one.
            let (own, mut writers) = (nodes.len() - 1, [None; 2]);
            for wait in queue.iter().filter_map(|who| who.wait) {
                let needs = match object.shared && wait.as_reader {
                    true => writers.into_iter().flatten().collect(),
                    false => vec![own],
                };
                if !wait.as_reader {
                    writers[usize::from(wait.is_endless)] = Some(waiter);
                }
                nodes[waiter] = Node { needs, needs_all: true, is_unsure: !wait.is_endless };
                waiter += 1;
            }
        }
        Self { waiters, nodes }
    }
}

/// Those who wait for an object's holders. A participant that has just got in is still in the queue
/// for a moment, and is left out. The exception is a semaphore's holder that is asleep in the queue,
/// which really waits for a further permit.
fn queue(object: &ObjectInfo) -> Vec<&Participant> {
    let holders: HashSet<_> = object.holders.iter().map(|who| who.id).collect();
    let waits = |who: &&Participant| {
        who.wait.is_some_and(|wait| !wait.is_for_change)
            && (!holders.contains(&who.id) || (object.slots.is_some() && sleeps(who)))
    };
    object.waiters.iter().filter(waits).collect()
}

fn sleeps(who: &Participant) -> bool {
    who.pid.and(who.wait).and_then(|wait| wait.thread).is_some_and(processes::sleeps)
}

/// Finds the waiters that keep each holder from letting go.
struct Holders {
    /// The waiters' nodes, by participant id.
    by_id: HashMap<u64, usize>,
    /// The same nodes, by PID namespace and thread id.
    by_thread: HashMap<(u64, u32), usize>,
    processes: Processes,
    /// The holders' nodes that have been made so far, by participant id.
    made: HashMap<u64, usize>,
}

impl Holders {
    fn new(waiters: &[(&Participant, &ObjectInfo)], guardians: &HashMap<u32, bool>) -> Self {
        let (mut by_id, mut by_thread) = (HashMap::new(), HashMap::new());
        let (mut local, mut guardians) = (HashMap::new(), guardians.clone());
        for (node, (who, _)) in waiters.iter().enumerate() {
            by_id.insert(who.id, node);
            let Some(thread) = who.wait.and_then(|wait| wait.thread) else { continue };
            if who.pid_namespace != 0 {
                by_thread.insert((who.pid_namespace, thread), node);
            }
            if let Some(pid) = who.pid {
                local.insert(thread, node);
                // A guardian that waits is listed under its wrapper's pid, so the two ids differ. They
                // also differ for a program's second thread, but no process has that thread's id.
                if thread != pid {
                    guardians.entry(thread).or_insert(false);
                }
            }
        }
        Self { by_id, by_thread, processes: Processes::new(local, guardians), made: HashMap::new() }
    }

    fn node(&mut self, who: &Participant, nodes: &mut Vec<Node>) -> usize {
        if let Some(&node) = self.made.get(&who.id) {
            return node;
        }
        let mut node = self.held_up(who).unwrap_or_default();
        node.is_unsure |= who.hold.is_limited;
        nodes.push(node);
        self.made.insert(who.id, nodes.len() - 1);
        nodes.len() - 1
    }

    /// A node that needs the waiters which hold this holder up. `None` if, for all that is known, it
    /// can go on.
    fn held_up(&self, who: &Participant) -> Option<Node> {
        let Releaser::Thread(thread) = who.hold.releaser else {
            return self.processes.process(who.pid?);
        };
        match self.by_id.get(&who.id).or_else(|| self.by_thread.get(&(who.pid_namespace, thread))) {
            Some(&waiter) => Some(Node { needs: vec![waiter], ..Node::default() }),
            None => who.pid.and_then(|_| self.processes.thread(thread)),
        }
    }
}
