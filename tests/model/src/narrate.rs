//! Schedules in words.

use crate::algorithms::machine::{Span, Watch};
use crate::{Automaton, Cell, Cells, Mark, Node, Op, Scenario};
use deltalock_layout::{Id, Registers, Slot, Waiting};

/// One line of a schedule.
#[derive(Clone, Copy)]
pub enum Beat {
    /// A step and its result.
    Step(Node, u64),
    Sleeps(Node),
    /// A store leaves the buffer.
    Drain(Cell, u64),
    Says(&'static str),
}

pub struct Narrator<'a> {
    pub scenario: &'a Scenario,
    pub automaton: &'a Automaton<'a>,
}

impl Narrator<'_> {
    /// A line with the process's column, what it does, and where in the source.
    pub fn line(&self, p: usize, beat: Beat) -> String {
        let (text, node) = match beat {
            Beat::Step(node, result) => (self.step(self.automaton.op(node), result), Some(node)),
            Beat::Sleeps(node) => (self.sleep(self.automaton.op(node)), Some(node)),
            Beat::Drain(cell, value) => (format!("{} reaches memory", self.set(cell, value)), None),
            Beat::Says(text) => (text.into(), None),
        };
        let line = format!("{}P{p} {text}", "    ".repeat(p));
        node.map_or(line.clone(), |node| format!("{line:<68} {}", self.site(node)))
    }

    pub fn site(&self, node: Node) -> String {
        let site = self.automaton.site(node);
        format!("{}:{}", site.file().rsplit('/').next().unwrap_or_default(), site.line())
    }

    fn step(&self, op: Op, result: u64) -> String {
        let name = |cell| Cells::get().name(cell);
        let either = |yes, no| if result != 0 { yes } else { no };
        match op {
            Op::Load(cell) => format!("reads {} = {}", name(cell), self.value(cell, result)),
            Op::Store(cell, value) => format!("{}, unfenced", self.set(cell, value)),
            Op::StoreFenced(cell, value) => self.set(cell, value),
            Op::Cas(cell, old, new) => {
                let (set, old) = (self.set(cell, new), self.value(cell, old));
                format!("{set} if it is {old}: {}", either("done", "it is not"))
            }
            Op::Swap(cell, new) => {
                format!("{}, was {}", self.set(cell, new), self.value(cell, result))
            }
            Op::Add(cell, amount) => format!("adds {amount} to {}, was {result}", name(cell)),
            Op::Barrier(who) => format!("forces a fence on {}", self.who(who)),
            Op::Alive(who) => format!("finds {} {}", self.who(who), either("alive", "dead")),
            Op::Sleep { .. } => "need not sleep".into(),
            Op::Wake(cell) => {
                format!("wakes {} on {}", either("the sleeper", "nobody"), name(cell))
            }
            Op::Delay(Span::Delta) => "has delayed for Δ".into(),
            Op::Delay(Span::TwoDeltas) => "has delayed for 2Δ".into(),
            Op::Delay(span) => format!("has delayed for {span:?}"),
            Op::Rest => "goes on".into(),
            Op::Choose(question) => format!("{question}? {}", either("yes", "no")),
            Op::Overdue => format!("is the grace period over? {}", either("yes", "no")),
            Op::Mark(Mark::Enter(grant)) => {
                let mut text = String::from(if grant.shared { "ENTERS to read" } else { "ENTERS" });
                if self.scenario.permits != 0 {
                    text += &format!(", permit {}", grant.index);
                }
                text += &grant.token.map(|token| format!(", token {token}")).unwrap_or_default();
                text + if grant.owner_died { ", told of a death" } else { "" }
            }
            Op::Mark(Mark::Leave { orderly }) => if orderly { "LEAVES" } else { "ABANDONS" }.into(),
            Op::Mark(mark) => format!("{mark:?}").to_uppercase(),
            Op::Done => "has finished".into(),
        }
    }

    fn sleep(&self, op: Op) -> String {
        let Op::Sleep { cell, watch, span, .. } = op else { unreachable!("{op:?} is no sleep") };
        let watched = match watch {
            Watch::Members => ", watching the members".into(),
            Watch::Nobody => "nobody".into(),
            Watch::One(who) => self.who(who),
            Watch::PermitHolders(_) => "the holders".into(),
        };
        format!("sleeps on {} for {span:?}, watching {watched}", Cells::get().name(cell))
    }

    fn set(&self, cell: Cell, value: u64) -> String {
        format!("{} := {}", Cells::get().name(cell), self.value(cell, value))
    }

    fn who(&self, who: Id) -> String {
        self.scenario.index_of(who).map_or(who.0.to_string(), |p| format!("P{p}"))
    }

    fn value(&self, cell: Cell, value: u64) -> String {
        let name = Cells::get().name(cell);
        let (flags, rest) = (value & !Id::MASK, self.who(Id::of(value)));
        match name.split('[').next().unwrap_or(name) {
            "wake_word" => {
                ["quiet", "asleep", "woken"].get(value as usize).map_or(rest, |&s| s.into())
            }
            "lease_end" if value == Slot::DEPOSED => "deposed".into(),
            "waits" if value & Waiting::OBSERVER != 0 => "observer".into(),
            "waits" if value != 0 => {
                let absent = if value & Waiting::ABSENT != 0 { ", absent" } else { "" };
                format!("ticket {}{absent}", Waiting(value).distance_from(Waiting(0)))
            }
            "x" if value & Registers::DRAINING == Registers::SHARED => "shared".into(),
            "x" if value & Registers::DRAINING == Registers::DRAINING => "draining".into(),
            "x" if flags == Registers::REVOKING => format!("revoking {rest}"),
            "y" if flags == Registers::ADMITTING => format!("admitting {rest}"),
            _ if flags == 0 => rest,
            _ => {
                let settled = if flags & Registers::SETTLED != 0 { ", settled" } else { "" };
                format!("{rest} (epoch {}{settled})", flags / Registers::EPOCH)
            }
        }
    }
}
