//! Locks, shared locks and permits.

use super::{Facts, Spec, Verdict, require};
use crate::{Grant, Mark, PROCESSES};

/// Each index has one holder or only readers, its tokens rise, and a holder is told of a death if
/// and only if there may have been one inside.
#[derive(Clone, Copy, Default, Hash)]
pub struct Exclusion {
    indices: u8,
    places: [Place; PROCESSES],
}

#[derive(Clone, Copy, Default, Hash)]
struct Place {
    /// A bit for each process that is inside.
    holders: u8,
    token: u8,
    /// Whether the latest to enter was a reader.
    shared: bool,
    /// A holder has died inside or abandoned, and no writer has been told.
    must_tell: bool,
    /// Somebody has died since the last writer came in, perhaps on its way in or out.
    may_tell: bool,
}

impl Exclusion {
    pub fn lock() -> Self {
        Self::permits(1)
    }

    /// At most `indices` holders, each with its own index below that.
    pub fn permits(indices: u8) -> Self {
        Self { indices, ..Self::default() }
    }

    fn enter(&mut self, p: usize, grant: Grant) -> Verdict {
        let Grant { index, shared, token, owner_died } = grant;
        require(index < self.indices, "the index is too high")?;
        let place = &mut self.places[usize::from(index)];
        let same_run = shared && place.shared;
        require(place.holders == 0 || same_run, "overlap: two holders are inside")?;
        (place.holders, place.shared) = (place.holders | 1 << p, shared);

        let Some(token) = token else { return Ok(()) };
        require(
            token > place.token || (same_run && token == place.token),
            "the token has not risen",
        )?;
        require(owner_died || !place.must_tell, "a death inside is not reported")?;
        require(!owner_died || place.may_tell, "a death is reported that did not happen")?;
        place.token = token;
        place.must_tell &= shared;
        place.may_tell &= shared;
        Ok(())
    }

    /// Leaves the lowest index that `p` holds.
    fn leave(&mut self, p: usize, orderly: bool) {
        if let Some(place) = self.places.iter_mut().find(|place| place.holders & 1 << p != 0) {
            place.holders &= !(1 << p);
            place.must_tell |= !orderly && !place.shared;
            place.may_tell |= place.must_tell;
        }
    }
}

impl Spec for Exclusion {
    fn mark(&mut self, p: usize, mark: Mark, _: &Facts<'_>) -> Verdict {
        match mark {
            Mark::Enter(grant) => return self.enter(p, grant),
            Mark::Leave { orderly } => self.leave(p, orderly),
            _ => {}
        }
        Ok(())
    }

    fn crash(&mut self, p: usize) {
        for index in 0..usize::from(self.indices) {
            self.leave(p, false);
            self.places[index].may_tell = true;
        }
    }
}
