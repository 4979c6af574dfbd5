//! The election and its observers.

use super::{Facts, Spec, Verdict, require};
use crate::algorithms::timed;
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
    /// The term of each process that takes itself for the leader, or 0.
    terms: [u8; PROCESSES],
    /// Who is known to have had each term, plus one.
    owners: [u8; TERMS],
    highest: u8,
    must_tell: bool,
    may_tell: bool,
    observer: Option<Observer>,
}

#[derive(Clone, Copy, Default, Hash)]
struct Observer {
    p: u8,
    /// The slot that `y` named when the observer last read it, if it was settled.
    settled: Option<u8>,
    /// The term in its last report, or 0.
    term: u8,
    highest: u8,
}

impl Default for Office {
    fn default() -> Self {
        let y = Cells::get().of(&Cells::get().registers().y);
        let (terms, owners, highest, must_tell, may_tell, observer) = Default::default();
        Self { y, terms, owners, highest, must_tell, may_tell, observer }
    }
}

impl Office {
    fn assign(&mut self, term: u8, p: u8) -> Verdict {
        let owner = std::mem::replace(&mut self.owners[usize::from(term)], p + 1);
        require(owner == 0 || owner == p + 1, "two leaders have the same term")
    }

    fn enter(&mut self, p: usize, grant: Grant, facts: &Facts<'_>) -> Verdict {
        let term = grant.token.expect("a leader has a term");
        let rival = (0..PROCESSES).find(|&q| self.terms[q] != 0 && !facts.is_deposed(q));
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
        self.terms[p] = term;
        self.assign(term, p as u8)
    }

    fn leave(&mut self, p: usize, orderly: bool) {
        let term = std::mem::take(&mut self.terms[p]);
        self.must_tell |= !orderly && term != 0 && term == self.highest;
        self.may_tell |= !orderly;
    }

    fn report(&mut self, reign: Option<(u8, u8)>) -> Verdict {
        let observer = self.observer.as_mut().expect("only an observer reports");
        let settled = observer.settled.take();
        observer.term = reign.map_or(0, |(_, term)| term);
        let Some((who, term)) = reign else { return Ok(()) };
        require(settled == Some(who), "an unsettled candidate is reported")?;
        require(term >= observer.highest, "an older term is reported")?;
        observer.highest = term;
        self.assign(term, who)
    }
}

impl Spec for Office {
    fn mark(&mut self, p: usize, mark: Mark, facts: &Facts<'_>) -> Verdict {
        match mark {
            Mark::Enter(grant) => return self.enter(p, grant, facts),
            Mark::Report(reign) => return self.report(reign),
            Mark::Leave { orderly } => self.leave(p, orderly),
            Mark::Idle => self.observer = None,
            Mark::Observe => self.observer = Some(Observer { p: p as u8, ..Observer::default() }),
            _ => {}
        }
        Ok(())
    }

    fn step(&mut self, p: usize, op: Op, word: u64, _: &Facts<'_>) -> Verdict {
        if let Some(observer) = &mut self.observer
            && usize::from(observer.p) == p
            && op == Op::Load(self.y)
        {
            observer.settled = timed::is_settled(word).then_some(Id::of(word).slot() as u8);
        }
        Ok(())
    }

    fn crash(&mut self, p: usize) {
        self.leave(p, false);
        self.observer.take_if(|observer| usize::from(observer.p) == p);
    }

    fn is_content(&self) -> bool {
        let leading = if self.terms.contains(&self.highest) { self.highest } else { 0 };
        self.observer.is_none_or(|observer| observer.term == leading)
    }
}
