//! A leadership of either library.

use crate::guards::parting::Parting;
use deltalock::internal::forks;
use std::sync::Arc;
use std::time::Duration;

pub enum Office {
    Local(deltalock::Leadership),
    /// It is in an `Arc` because `proclaim` uses it on another thread. The number is the fork count
    /// at the time of the win, by which a child knows not to resign for its parent.
    Etcd(Arc<deltalock_etcd::Leadership>, u64),
}

impl From<deltalock_etcd::Leadership> for Office {
    fn from(won: deltalock_etcd::Leadership) -> Self {
        Self::Etcd(Arc::new(won), forks())
    }
}

impl Office {
    pub fn term(&self) -> u64 {
        match self {
            Self::Local(it) => it.term(),
            Self::Etcd(it, _) => it.term(),
        }
    }

    pub fn owner_died(&self) -> bool {
        match self {
            Self::Local(it) => it.owner_died(),
            Self::Etcd(it, _) => it.owner_died(),
        }
    }

    pub fn is_leader(&self) -> bool {
        match self {
            Self::Local(it) => it.is_leader(),
            Self::Etcd(it, _) => it.is_leader(),
        }
    }

    pub fn leave(self, abandon: bool) -> Parting {
        match self {
            Self::Local(it) if abandon => it.abandon(),
            Self::Etcd(it, began) if began == forks() => {
                return Parting::new(move || {
                    // Errors are ignored. A leader that was deposed has left already, and if etcd
                    // cannot be reached, the lease ends by itself.
                    if abandon {
                        alone(it).abandon()
                    } else {
                        _ = alone(it).resign()
                    }
                    true
                });
            }
            other => drop(other),
        }
        Parting::DONE
    }

    /// Gives it back unseen, leaving any news of a death for the next leader.
    pub fn decline(self) {
        let abandon = self.owner_died();
        self.leave(abandon).run();
    }
}

/// Takes the leadership out of its `Arc`, once any `proclaim` that is under way has finished.
fn alone(mut shared: Arc<deltalock_etcd::Leadership>) -> deltalock_etcd::Leadership {
    loop {
        match Arc::try_unwrap(shared) {
            Ok(only) => return only,
            Err(still) => shared = still,
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}
