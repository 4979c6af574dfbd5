//! What the guardian asks for and what it holds. The rest of `wrap` knows objects only through these.

use deltalock::{Guard, Leadership};
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    Exclusive,
    Shared,
    /// One of a semaphore's slots.
    Permit {
        slots: usize,
    },
    Leader,
}

pub enum Hold<'a> {
    /// A lock, exclusive or shared.
    Lock(Guard<'a>),
    Permit(Guard<'a>),
    /// With the length of its lease, if it has one.
    Leader(Leadership, Option<Duration>),
    /// A shared lock that an ancestor's guardian holds on this one's behalf.
    Borrowed {
        token: u64,
    },
}

impl Hold<'_> {
    pub(super) fn owner_died(&self) -> bool {
        match self {
            Self::Lock(guard) | Self::Permit(guard) => guard.owner_died(),
            Self::Leader(leadership, _) => leadership.owner_died(),
            Self::Borrowed { .. } => false,
        }
    }

    /// Tells `status` that the hold begins now, and whether it has a time limit.
    pub(super) fn show(&self, is_limited: bool) {
        match self {
            Self::Lock(guard) | Self::Permit(guard) => guard.show_command(is_limited),
            Self::Leader(leadership, _) => leadership.show_command(is_limited),
            Self::Borrowed { .. } => {}
        }
    }

    /// The index of its permit.
    pub(super) fn slot(&self) -> Option<usize> {
        if let Self::Permit(guard) = self { Some(guard.index()) } else { None }
    }

    /// The variables that the command gets.
    pub(super) fn environment(&self) -> Vec<(&'static str, String)> {
        let token = match self {
            Self::Lock(guard) | Self::Permit(guard) => guard.token(),
            Self::Leader(leadership, _) => leadership.term(),
            Self::Borrowed { token } => *token,
        };
        let mut variables = vec![
            ("DELTALOCK_TOKEN", token.to_string()),
            ("DELTALOCK_OWNER_DIED", u8::from(self.owner_died()).to_string()),
        ];
        variables.extend(self.slot().map(|slot| ("DELTALOCK_SLOT", slot.to_string())));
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
            Self::Lock(guard) | Self::Permit(guard) if died => guard.abandon(),
            Self::Leader(leadership, _) if died => leadership.abandon(),
            _ => {}
        }
    }
}
