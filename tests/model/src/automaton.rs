//! The processes' code as a state machine, built as far as the search needs it.

use crate::{Op, Replay, Scenario};
use foldhash::HashMap;
use std::panic::Location;

/// A point in one process's code, together with its local variables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(u32);

struct Entry {
    op: Op,
    site: &'static Location<'static>,
    process: usize,
    /// The step by which it was first reached.
    parent: Option<(Node, u64)>,
    next: Vec<(u64, Node)>,
}

pub struct Automaton<'a> {
    scenario: &'a Scenario,
    entries: Vec<Entry>,
    known: HashMap<(usize, u64), Node>,
}

impl<'a> Automaton<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        Self { scenario, entries: Vec::new(), known: HashMap::default() }
    }

    /// Where a process begins.
    pub fn start(&mut self, process: usize) -> Node {
        self.discover(process, None)
    }

    /// What the process does next.
    pub fn op(&self, node: Node) -> Op {
        self.entry(node).op
    }

    /// The line of source that does it.
    pub fn site(&self, node: Node) -> &'static Location<'static> {
        self.entry(node).site
    }

    /// Where the process is once that has given `result`.
    pub fn next(&mut self, node: Node, result: u64) -> Node {
        let entry = self.entry(node);
        if let Some(&(_, next)) = entry.next.iter().find(|edge| edge.0 == result) {
            return next;
        }
        let next = self.discover(entry.process, Some((node, result)));
        self.entries[node.0 as usize].next.push((result, next));
        next
    }

    /// Every step that has been taken, with its place in the source.
    pub(crate) fn taken(&self) -> impl Iterator<Item = (Op, &'static Location<'static>)> {
        self.entries.iter().filter(|entry| !entry.next.is_empty()).map(|e| (e.op, e.site))
    }

    pub(crate) fn has_run(&self, process: usize) -> bool {
        self.entries.iter().any(|entry| entry.process == process && !entry.next.is_empty())
    }

    fn entry(&self, node: Node) -> &Entry {
        &self.entries[node.0 as usize]
    }

    fn discover(&mut self, process: usize, parent: Option<(Node, u64)>) -> Node {
        let steps = std::iter::successors(parent, |&(node, _)| self.entry(node).parent);
        let mut history: Vec<u64> = steps.map(|(_, result)| result).collect();
        history.reverse();
        let found = Replay::run(self.scenario, process, &history);

        let fresh = Node(self.entries.len() as u32);
        let node = *self.known.entry((process, found.key)).or_insert(fresh);
        if node == fresh {
            let (op, site) = (found.op, found.site);
            self.entries.push(Entry { op, site, process, parent, next: Vec::new() });
        }
        assert_eq!(
            (self.op(node), self.site(node)),
            (found.op, found.site),
            "a loop carries something from round to round outside its state"
        );
        node
    }
}
