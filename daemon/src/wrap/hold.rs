//! What the guardian holds.

use deltalock::{Guard, Leadership};
use std::time::Duration;

pub enum Hold<'a> {
    Lock(Guard<'a>),
    Shared(Guard<'a>),
    Permit(Guard<'a>),
    /// With the length of its lease, if it has one.
    Leader(Leadership, Option<Duration>),
}

impl Hold<'_> {
    pub(super) fn owner_died(&self) -> bool {
        match self {
            Self::Lock(guard) | Self::Shared(guard) | Self::Permit(guard) => guard.owner_died(),
            Self::Leader(leadership, _) => leadership.owner_died(),
        }
    }

    /// The variables that the command gets.
    pub(super) fn environment(&self) -> Vec<(&'static str, String)> {
        let token = match self {
            Self::Lock(guard) | Self::Shared(guard) | Self::Permit(guard) => guard.token(),
            Self::Leader(leadership, _) => leadership.term(),
        };
        let died = u8::from(self.owner_died());
        let mut variables = vec![
            ("DELTALOCK_TOKEN", token.to_string()),
            ("DELTALOCK_OWNER_DIED", died.to_string()),
        ];
        if let Self::Permit(guard) = self {
            variables.push(("DELTALOCK_SLOT", guard.index().to_string()));
        }
        variables
    }

    pub(super) fn lease(&self) -> Option<Duration> {
        if let Self::Leader(_, lease) = self { *lease } else { None }
    }

    /// False if a lease has run out.
    pub(super) fn renew(&self) -> bool {
        if let Self::Leader(leadership, _) = self { leadership.renew().is_ok() } else { true }
    }

    /// Lets go, and tells the next holder of a death if `died`.
    pub(super) fn end(self, died: bool) {
        match self {
            Self::Lock(guard) | Self::Shared(guard) | Self::Permit(guard) if died => {
                guard.abandon()
            }
            Self::Leader(leadership, _) if died => leadership.abandon(),
            _ => {}
        }
    }
}
