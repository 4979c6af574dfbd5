//! A barrier that counts only the living.
//!
//! The barrier has a *seat* for each party but the last. A seat holds a participant's id and the round
//! that the participant waits in. It is vacant unless that participant is alive and that round is the
//! current one. So one store, which starts the next round, both lets everybody pass and empties all
//! seats, and a party that dies needs nobody to clean up after it.
//!
//! A party may be so slow that many more rounds have ended when it next looks. So whoever ends a round first
//! leaves each of its parties a *verdict*, in a word that belongs to that party's slot.
//!
//! Only the holder of the object's lock writes anything. Waiters observe the round.

use crate::algorithms::machine::{Machine, Watch};
use crate::algorithms::waiting::observers;
use deltalock_layout::{Id, Word};

/// The barrier's state in one word: twice the number of the round, plus one if the barrier is broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Round(pub u64);

impl Round {
    /// Counts the rounds.
    pub fn number(self) -> u64 {
        self.0 >> 1
    }

    /// Whether the barrier refuses all parties until it is reset.
    pub fn is_broken(self) -> bool {
        self.0 & 1 != 0
    }

    fn next(self, ending: Ending) -> Self {
        Self((self.0 | 1).wrapping_add(1) | u64::from(ending == Ending::Break))
    }
}

/// How a round ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Its parties pass.
    Pass,
    /// They fail, and later ones may meet again.
    Reset,
    /// They fail, and so do all later ones until a reset.
    Break,
}

/// The words of one barrier.
#[derive(Clone, Copy)]
pub struct Barrier<'a> {
    /// A [`Round`].
    pub round: &'a Word,
    /// For each party but the last, an id and the number of a round.
    pub seats: &'a [[Word; 2]],
    /// For each slot, whether its participant passed in the last round that it waited in.
    pub verdicts: &'a [Word],
}

impl<'a> Barrier<'a> {
    /// Divides a barrier's data, which must have two words for each party and then one for each slot.
    pub fn new(data: &'a [Word], parties: usize) -> Self {
        Self {
            round: &data[0],
            seats: &data.as_chunks().0[1..parties],
            verdicts: &data[2 * parties..],
        }
    }

    /// The current round.
    pub fn round(self, m: &impl Machine) -> Round {
        Round(m.load(self.round))
    }

    /// The living parties that wait in this round.
    pub fn parties(self, m: &impl Machine, round: Round) -> impl Iterator<Item = Id> {
        self.seats.iter().filter_map(move |seat| occupant(m, seat, round))
    }

    /// As the holder of the lock, takes the first vacant seat and returns its index. If none is vacant,
    /// the caller is the last party and must [`end`](Self::end) the round.
    pub fn arrive(self, m: &impl Machine) -> Option<usize> {
        let round = self.round(m);
        let index = m.repeat(|| {
            match self.seats.iter().position(|seat| occupant(m, seat, round).is_none()) {
                // All seats look taken, but the kernel does not mark every death. Look for unmarked
                // ones, and search again if there was one, so that a dead party is not counted.
                None if self.parties(m, round).any(|who| m.verify(Watch::One(who))) => None,
                vacancy => Some(vacancy),
            }
        })?;
        // The id comes first. The other way round, a party of an earlier round would seem to wait in this one.
        let [id, number] = &self.seats[index];
        m.store(id, m.me().0);
        m.store(number, round.number());
        Some(index)
    }

    /// As the holder of the lock, gives up a seat in the current round.
    pub fn withdraw(self, m: &impl Machine, index: usize) {
        m.store(&self.seats[index][0], Id::NONE.0);
    }

    /// As the holder of the lock, ends the round and wakes its parties.
    pub fn end(self, m: &impl Machine, ending: Ending) {
        let round = self.round(m);
        for verdict in self.parties(m, round).filter_map(|who| self.verdicts.get(who.slot())) {
            m.store(verdict, (ending == Ending::Pass).into());
        }
        m.store_fenced(self.round, round.next(ending).0);
        observers::wake_all(m);
    }

    /// For a party that took a seat in `round`: whether it passes. `None` while that round goes on.
    pub fn verdict(self, m: &impl Machine, round: Round) -> Option<bool> {
        (self.round(m) != round).then(|| m.load(&self.verdicts[m.me().slot()]) != 0)
    }

    /// Waits for the [`verdict`](Self::verdict). `None` if the caller gave up.
    pub fn wait(self, m: &impl Machine, round: Round) -> Option<bool> {
        observers::wait(m, || self.verdict(m, round).ok_or(Watch::Nobody))
    }
}

fn occupant(m: &impl Machine, [id, number]: &[Word; 2], round: Round) -> Option<Id> {
    let who = Id(m.load(id));
    (m.load(number) == round.number() && m.alive(who)).then_some(who)
}
