//! What the guardian asks for and what it holds. The rest of `run` knows objects only through these.

use super::lease::Lease;
use super::remote::Remote;
use deltalock::{Guard, Leadership, Permits};
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    Exclusive,
    Shared,
    /// `take` of a semaphore's slots.
    Permits {
        slots: usize,
        take: usize,
    },
    Leader,
}

pub enum Hold<'a> {
    /// A lock, exclusive or shared.
    Lock(Guard<'a>),
    Permits(Permits<'a>),
    /// With the length of its lease, if it has one.
    Leader(Leadership, Option<Duration>),
    /// An exclusive lock or a leadership, across hosts.
    Remote(Remote<'a>),
    /// A shared lock that an ancestor's guardian holds on this one's behalf.
    Borrowed {
        token: u64,
    },
}

impl Hold<'_> {
    pub(super) fn owner_died(&self) -> bool {
        match self {
            Self::Lock(guard) => guard.owner_died(),
            Self::Permits(permits) => permits.owner_died(),
            Self::Remote(remote) => remote.owner_died(),
            Self::Leader(leadership, _) => leadership.owner_died(),
            Self::Borrowed { .. } => false,
        }
    }

    /// Tells `status` that the hold begins now, and whether it has a time limit.
    pub(super) fn show(&self, is_limited: bool) {
        match self {
            Self::Lock(guard) => guard.show_command(is_limited),
            Self::Permits(permits) => {
                permits.iter().take(1).for_each(|guard| guard.show_command(is_limited))
            }
            Self::Leader(leadership, _) => leadership.show_command(is_limited),
            Self::Remote(_) | Self::Borrowed { .. } => {}
        }
    }

    /// The indices of its permits.
    pub(super) fn slots(&self) -> Vec<usize> {
        if let Self::Permits(permits) = self { permits.indices() } else { Vec::new() }
    }

    /// The variables that the command gets.
    pub(super) fn environment(&self) -> Vec<(&'static str, String)> {
        let token = match self {
            Self::Lock(guard) => guard.token(),
            Self::Permits(permits) => permits.token(),
            Self::Remote(remote) => remote.token(),
            Self::Leader(leadership, _) => leadership.term(),
            Self::Borrowed { token } => *token,
        };
        let mut variables = vec![
            ("DELTALOCK_TOKEN", token.to_string()),
            ("DELTALOCK_OWNER_DIED", u8::from(self.owner_died()).to_string()),
        ];
        let slots: Vec<_> = self.slots().iter().map(usize::to_string).collect();
        variables.extend((!slots.is_empty()).then(|| ("DELTALOCK_SLOT", slots.join(","))));
        variables
    }

    pub(super) fn lease(&self) -> Option<Duration> {
        match self {
            Self::Leader(_, lease) => *lease,
            Self::Remote(remote) => Some(remote.lease()),
            _ => None,
        }
    }

    /// The longest time between calls of [`renew`](Self::renew).
    pub(super) fn period(&self) -> Option<Duration> {
        if let Self::Remote(remote) = self {
            Some(remote.period())
        } else {
            self.lease().map(Lease::period)
        }
    }

    /// False if a lease has run out.
    pub(super) fn renew(&self) -> bool {
        match self {
            Self::Leader(leadership, _) => leadership.renew().is_ok(),
            Self::Remote(remote) => remote.renew(),
            _ => true,
        }
    }

    /// Lets go, and tells the next holder of a death if `died`.
    pub(super) fn end(self, died: bool) {
        match self {
            Self::Lock(guard) if died => guard.abandon(),
            Self::Permits(permits) if died => permits.abandon(),
            Self::Remote(remote) => remote.end(died),
            Self::Leader(leadership, _) if died => leadership.abandon(),
            _ => {}
        }
    }
}
