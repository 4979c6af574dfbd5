//! The election and its observers.

use super::{Facts, Spec, Verdict, require};
use crate::algorithms::papers::timed;
use crate::{Cell, Cells, Grant, Mark, Op, PROCESSES};
use deltalock_layout::Id;

/// More terms than any scenario has.
const TERMS: usize = 8;

/// At most one leader has not been deposed, and its term is the highest. A leader that does not
/// resign is reported to the next. An observer names only a winner whose write has settled, with
/// that winner's term, never goes back to an older term, and ends up knowing who leads.
#[derive(Clone, Copy, Hash)]
pub struct Office {
    y: Cell,
    sequence: Cell,
    /// The term of each process that takes itself for the leader, or 0.
    terms: [u8; PROCESSES],
    /// Who took each term, if `y` was settled on it at the time.
    winners: [Option<u8>; TERMS],
    /// A bit for each term that a campaign has returned.
    used: u8,
    highest: u8,
    must_tell: bool,
    may_tell: bool,
    observer: Option<Observer>,
}

#[derive(Clone, Copy, Default, Hash)]
struct Observer {
    p: u8,
    /// The term in its last report, or 0.
    term: u8,
    highest: u8,
}

impl Default for Office {
    fn default() -> Self {
        let r = Cells::get().registers();
        let [y, sequence] = [&r.y, &r.sequence].map(|word| Cells::get().of(word));
        let (terms, winners, used, highest, must_tell, may_tell, observer) = Default::default();
        Self { y, sequence, terms, winners, used, highest, must_tell, may_tell, observer }
    }
}

impl Office {
    fn leader(&self, facts: &Facts<'_>) -> Option<usize> {
        (0..PROCESSES).find(|&p| self.terms[p] != 0 && !facts.is_deposed(p))
    }

    fn enter(&mut self, p: usize, grant: Grant, facts: &Facts<'_>) -> Verdict {
        let term = grant.token.expect("a leader has a term");
        let rival = self.leader(facts);
        let any_deposed = (0..PROCESSES).any(|q| facts.is_deposed(q));
        require(!grant.owner_died || self.may_tell || any_deposed, "a death is made up")?;
        if facts.is_deposed(p) {
            require(
                rival.is_none_or(|q| self.terms[q] > term),
                "a deposed leader's term is fresh",
            )?;
        } else {
            require(rival.is_none(), "overlap: two leaders")?;
            require(term > self.highest, "the term has not risen")?;
            let ousted = self.highest != 0 && self.terms.contains(&self.highest);
            require(grant.owner_died || !(self.must_tell || ousted), "a death is not reported")?;
        }
        if term > self.highest {
            (self.highest, self.must_tell) = (term, false);
            self.may_tell &= facts.is_deposed(p);
        }
        require(self.used & 1 << term == 0, "two leaders have the same term")?;
        (self.terms[p], self.used) = (term, self.used | 1 << term);
        Ok(())
    }

    fn leave(&mut self, p: usize, orderly: bool) {
        let term = std::mem::take(&mut self.terms[p]);
        self.must_tell |= !orderly && term != 0 && term == self.highest;
        self.may_tell |= !orderly;
    }

    fn report(&mut self, incumbent: Option<(u8, u8)>) -> Verdict {
        let observer = self.observer.as_mut().expect("only an observer reports");
        observer.term = incumbent.map_or(0, |(_, term)| term);
        let Some((who, term)) = incumbent else { return Ok(()) };
        require(
            self.winners[usize::from(term)] == Some(who),
            "an unsettled candidate is reported",
        )?;
        require(term >= observer.highest, "an older term is reported")?;
        observer.highest = term;
        Ok(())
    }
}

impl Spec for Office {
    fn mark(&mut self, p: usize, mark: Mark, facts: &Facts<'_>) -> Verdict {
        match mark {
            Mark::Enter(grant) => return self.enter(p, grant, facts),
            Mark::Report(incumbent) => return self.report(incumbent),
            Mark::Leave { orderly } => self.leave(p, orderly),
            Mark::Idle => self.observer = None,
            Mark::Observe => self.observer = Some(Observer { p: p as u8, ..Observer::default() }),
            _ => {}
        }
        Ok(())
    }

    fn step(&mut self, p: usize, op: Op, done: u64, facts: &Facts<'_>) -> Verdict {
        match op {
            Op::Cas(cell, old, new) if cell == self.sequence && done != 0 && new > old => {
                let y = facts.value(self.y);
                let has_won = timed::is_settled(y) && Id::of(y) == facts.id(p);
                self.winners[(new >> 1) as usize] = has_won.then_some(p as u8);
            }
            _ => {}
        }
        Ok(())
    }

    fn crash(&mut self, p: usize) {
        self.leave(p, false);
        self.observer.take_if(|observer| usize::from(observer.p) == p);
    }

    fn is_content(&self, facts: &Facts<'_>) -> bool {
        let leading = self.leader(facts).map_or(0, |p| self.terms[p]);
        self.observer.is_none_or(|observer| observer.term == leading)
    }
}
