//! A barrier that counts only the living.
//!
//! It has a *seat* for each party but the last, which holds a participant's id and the round that it waits in. A seat
//! is vacant unless its participant is alive and its round is the current one. So one store, which
//! starts the next round, both lets everybody pass and empties all seats, and a party that dies needs
//! nobody to clean up after it.
//!
//! Only the holder of the object's lock writes a seat or the round. Waiters observe the round.

use crate::algorithms::machine::{Machine, Watch};
use crate::algorithms::waiting::observers;
use deltalock_layout::{Id, Word};

/// The barrier's state in one word. From the top, it has the number of the round (32 bits), a bit for
/// each of the last 31 rounds that says whether it failed, and a bit that says that the barrier is broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Round(pub u64);

impl Round {
    const REMEMBERED: u32 = u32::BITS - 1;

    /// Counts the rounds, and wraps.
    pub fn number(self) -> u32 {
        (self.0 >> u32::BITS) as u32
    }

    /// Whether it refuses all parties until it is reset.
    pub fn is_broken(self) -> bool {
        self.0 & 1 != 0
    }

    /// Whether the parties of an earlier round passed. `None` while that round goes on.
    pub fn has_passed(self, earlier: Self) -> Option<bool> {
        match self.number().wrapping_sub(earlier.number()) {
            0 => None,
            age => Some(age > Self::REMEMBERED || self.0 >> age & 1 == 0),
        }
    }

    fn next(self, ending: Ending) -> Self {
        let failures = (self.0 as u32 & !1 | u32::from(ending != Ending::Pass)) << 1;
        let low = failures | u32::from(ending == Ending::Break);
        Self(u64::from(self.number().wrapping_add(1)) << u32::BITS | u64::from(low))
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
}

impl<'a> Barrier<'a> {
    /// Divides a barrier's data, which must have two words for each party.
    pub fn new(data: &'a [Word], parties: usize) -> Self {
        Self { round: &data[0], seats: &data.as_chunks().0[1..parties] }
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
                // Nobody may pass on the strength of a party whose death the kernel did not mark.
                None if self.parties(m, round).any(|who| m.verify(Watch::One(who))) => None,
                vacancy => Some(vacancy),
            }
        })?;
        // The id comes first. The other way round, a party of an earlier round would seem to wait in this one.
        let [id, number] = &self.seats[index];
        m.store(id, m.me().0);
        m.store(number, round.number().into());
        Some(index)
    }

    /// As the holder of the lock, gives up a seat in the current round.
    pub fn withdraw(self, m: &impl Machine, index: usize) {
        m.store(&self.seats[index][0], Id::NONE.0);
    }

    /// As the holder of the lock, ends the round and wakes its parties.
    pub fn end(self, m: &impl Machine, ending: Ending) {
        m.store_fenced(self.round, self.round(m).next(ending).0);
        observers::wake_all(m);
    }

    /// Waits for the end of a round, and says whether its parties pass. `None` if the caller gave up.
    pub fn wait(self, m: &impl Machine, round: Round) -> Option<bool> {
        observers::wait(m, || self.round(m).has_passed(round).ok_or(Watch::Nobody))
    }
}

fn occupant(m: &impl Machine, [id, number]: &[Word; 2], round: Round) -> Option<Id> {
    let who = Id(m.load(id));
    (m.load(number) == round.number().into() && m.alive(who)).then_some(who)
}
