//! A guard of either library.

use crate::guards::parting::Parting;
use deltalock::OwnedGuard;

pub enum Guard {
    Local(OwnedGuard),
    /// Dropping it waits for etcd.
    Etcd(Box<deltalock_etcd::Guard>),
}

impl From<deltalock_etcd::Guard> for Guard {
    fn from(guard: deltalock_etcd::Guard) -> Self {
        Self::Etcd(Box::new(guard))
    }
}

impl Guard {
    #[inline]
    pub fn local(&self) -> Option<&OwnedGuard> {
        if let Self::Local(guard) = self { Some(guard) } else { None }
    }

    #[inline]
    pub fn etcd(&self) -> Option<&deltalock_etcd::Guard> {
        if let Self::Etcd(guard) = self { Some(guard) } else { None }
    }

    #[inline]
    pub fn token(&self) -> u64 {
        match self {
            Self::Local(guard) => guard.token(),
            Self::Etcd(guard) => guard.token(),
        }
    }

    #[inline]
    pub fn owner_died(&self) -> bool {
        match self {
            Self::Local(guard) => guard.owner_died(),
            Self::Etcd(guard) => guard.owner_died(),
        }
    }

    #[inline]
    pub fn show_bound(&self, is_bound: bool) {
        if let Self::Local(guard) = self {
            guard.show_bound(is_bound);
        }
    }

    pub fn abandon(self) {
        match self {
            Self::Local(guard) => guard.abandon(),
            Self::Etcd(guard) => guard.abandon(),
        }
    }

    /// Gives it back, in good order or as if by dying.
    #[inline]
    pub fn release(self, abandon: bool) -> Parting {
        match self {
            Self::Local(guard) if abandon => guard.abandon(),
            Self::Local(guard) => drop(guard),
            Self::Etcd(guard) => {
                return Parting::new(move || {
                    if abandon {
                        guard.abandon();
                        return true;
                    }
                    // Only a lost lease matters to the caller. If etcd merely cannot be told, the
                    // work was protected, and the lease will end by itself.
                    !matches!(guard.release(), Err(deltalock_etcd::Error::Lost))
                });
            }
        }
        Parting::DONE
    }

    /// Gives it back unseen, leaving any news of a death for the next holder.
    pub fn decline(self) {
        if self.owner_died() {
            self.abandon();
        }
    }
}
