//! What one step does to memory, store buffers and sleepers, and who can notice it.

use super::World;
use crate::algorithms::machine::Watch;
use crate::cells::Writer;
use crate::specs::Spec;
use crate::state::{State, Status, Thread};
use crate::{Cell, Mark, Op, Timing};
use deltalock_layout::Id;

impl<S: Spec> World<'_, S> {
    /// Whether no step of another process, and no passage of time, can tell when this one is taken.
    pub(super) fn is_private(&self, s: &State<S>, p: usize, op: Op) -> bool {
        let processes = &self.scenario.processes;
        match op {
            Op::Choose(_) | Op::Overdue | Op::Mark(_) => true,
            _ if self.scenario.timing == Timing::Honoured => false,
            Op::Delay(_) => true,
            Op::Alive(who) => {
                let mortal = |q: usize| q != p && s.threads[q].status != Status::Dead;
                s.crashes == self.scenario.crashes
                    || !self.scenario.index_of(who).is_some_and(mortal)
            }
            Op::Load(cell) => match self.cells.writer(cell) {
                Writer::Anybody => false,
                Writer::Nobody => true,
                Writer::Participant(slot) => slot == processes[p].id.slot(),
                Writer::Heir(slot) => processes.iter().filter(|q| q.id.slot() == slot).count() < 2,
            },
            _ => false,
        }
    }

    /// The effect of a step, and its result. `None` if the process has gone to sleep.
    pub(super) fn perform(&mut self, s: &mut State<S>, p: usize, op: Op) -> Option<u64> {
        Some(match op {
            Op::Load(cell) => self.read(s, p, cell),
            Op::Store(cell, value) if self.may_linger(&s.threads[p]) => {
                let code = self.encode(p, cell, value);
                s.threads[p].buffer.push(cell, code);
                0
            }
            Op::Store(cell, value) | Op::StoreFenced(cell, value) => {
                self.write(s, p, cell, value);
                0
            }
            Op::Cas(cell, old, new) => {
                let matches = self.read(s, p, cell) == old;
                if matches {
                    self.write(s, p, cell, new);
                }
                matches.into()
            }
            Op::Swap(cell, value) | Op::Add(cell, value) => {
                let old = self.read(s, p, cell);
                let adds = matches!(op, Op::Add(..));
                self.write(s, p, cell, if adds { old.wrapping_add(value) } else { value });
                old
            }
            Op::Alive(who) => self.living(s, who).is_some().into(),
            Op::Sleep { cell, expected, watch, .. } => match self.doze(s, p, watch) {
                Some(asleep) if self.read(s, p, cell) == expected => {
                    s.threads[p].status = asleep;
                    return None;
                }
                _ => 0,
            },
            Op::Wake(word) => {
                let sleeps_there = |thread: &Thread| {
                    let op = self.automaton.op(thread.node);
                    matches!(thread.status, Status::Asleep { .. })
                        && matches!(op, Op::Sleep { cell, .. } if cell == word)
                };
                let sleeper = s.threads.iter().position(sleeps_there);
                sleeper.map(|q| self.rouse(s, q, 0)).is_some().into()
            }
            Op::Mark(Mark::Ready) => {
                s.ready = true;
                0
            }
            Op::Mark(mark @ (Mark::Enter(_) | Mark::Leave { .. })) => {
                s.threads[p].inside = matches!(mark, Mark::Enter(_));
                0
            }
            _ => 0,
        })
    }

    /// Whether buffering the next store could be told from making it later: not if only stores come
    /// between it and a fence.
    fn may_linger(&mut self, thread: &Thread) -> bool {
        let mut node = thread.node;
        while let Op::Store(..) = self.automaton.op(node) {
            node = self.automaton.next(node, 0);
        }
        !thread.buffer.is_empty() || !self.automaton.op(node).fences()
    }

    fn living(&self, s: &State<S>, who: Id) -> Option<usize> {
        self.scenario.index_of(who).filter(|&q| s.threads[q].status != Status::Dead)
    }

    /// The sleep that `watch` asks for. `None` if one of the watched is dead already.
    fn doze(&self, s: &State<S>, p: usize, watch: Watch) -> Option<Status> {
        let (mut watched, mut lease) = (0, false);
        let mut add = |who| {
            let q = self.living(s, who)?;
            watched |= 1 << q;
            lease |= self.read(s, p, self.leases[q]) != 0;
            Some(())
        };
        match watch {
            Watch::Nobody => {}
            Watch::One(who) => add(who)?,
            Watch::Members => {
                for word in self.cells.queue(0).members {
                    match Id(self.read(s, p, self.cells.of(word))) {
                        Id::NONE => {}
                        member => add(member)?,
                    }
                }
            }
            Watch::PermitHolders(count) => {
                let permits = self.cells.data[..self.scenario.permits].iter();
                let holders = permits.map(|y| Id::of(self.read(s, p, self.cells.of(y))));
                if holders.filter(|&who| add(who).is_none()).count() >= count {
                    return None;
                }
            }
        }
        let mortal = s.crashes < self.scenario.crashes;
        Some(Status::Asleep { watched: if mortal { watched } else { 0 }, lease })
    }

    fn read(&self, s: &State<S>, p: usize, cell: Cell) -> u64 {
        let code = s.threads[p].buffer.latest(cell).unwrap_or(s.memory[usize::from(cell.0)]);
        self.values.decode(cell, code)
    }

    fn write(&mut self, s: &mut State<S>, p: usize, cell: Cell, value: u64) {
        s.memory[usize::from(cell.0)] = self.encode(p, cell, value);
    }

    fn encode(&mut self, p: usize, cell: Cell, value: u64) -> u8 {
        let id = self.scenario.processes[p].id;
        let allowed = match self.cells.writer(cell) {
            Writer::Anybody => true,
            Writer::Nobody => false,
            Writer::Participant(slot) => slot == id.slot(),
            Writer::Heir(slot) => slot == id.slot() && id.generation() > 1,
        };
        assert!(allowed, "P{p} writes {}, which is not its to write", self.cells.name(cell));
        self.values.encode(cell, value)
    }
}
