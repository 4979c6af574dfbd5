//! What the guardian holds.

use deltalock::{Guard, Leadership};
use std::time::Duration;

pub enum Tenure<'a> {
    Lock(Guard<'a>),
    Shared(Guard<'a>),
    Permit(Guard<'a>),
    /// With the length of its lease, if it has one.
    Office(Leadership, Option<Duration>),
}

impl Tenure<'_> {
    pub(super) fn owner_died(&self) -> bool {
        match self {
            Self::Lock(guard) | Self::Shared(guard) | Self::Permit(guard) => guard.owner_died(),
            Self::Office(leadership, _) => leadership.owner_died(),
        }
    }

    /// The variables that the command gets.
    pub(super) fn environment(&self) -> Vec<(&'static str, u64)> {
        let token = match self {
            Self::Lock(guard) | Self::Shared(guard) | Self::Permit(guard) => guard.token(),
            Self::Office(leadership, _) => leadership.term(),
        };
        let mut variables =
            vec![("DELTALOCK_TOKEN", token), ("DELTALOCK_OWNER_DIED", self.owner_died().into())];
        if let Self::Permit(guard) = self {
            variables.push(("DELTALOCK_SLOT", guard.index() as u64));
        }
        variables
    }

    pub(super) fn lease(&self) -> Option<Duration> {
        if let Self::Office(_, lease) = self { *lease } else { None }
    }

    /// False if a lease has run out.
    pub(super) fn renew(&self) -> bool {
        if let Self::Office(leadership, _) = self { leadership.renew().is_ok() } else { true }
    }

    /// Lets go, and tells the next holder of a death if `died`.
    pub(super) fn end(self, died: bool) {
        match self {
            Self::Lock(guard) | Self::Shared(guard) | Self::Permit(guard) if died => {
                guard.abandon()
            }
            Self::Office(leadership, _) if died => leadership.abandon(),
            _ => {}
        }
    }
}
