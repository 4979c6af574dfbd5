//! Checking that all endpoints belong to one cluster. With two clusters in the list, each could
//! give the same lock to a different host.

use super::endpoint::Endpoint;
use crate::{Error, Result};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The cluster id that each endpoint last gave, or 0 if it has given none.
///
/// The accesses are relaxed, because they guard no other data.
pub struct Identity(Vec<AtomicU64>);

impl Identity {
    pub fn new(endpoints: usize) -> Self {
        Self((0..endpoints).map(|_| AtomicU64::new(0)).collect())
    }

    /// Whether the endpoints should all be asked for their ids before any is used.
    pub fn needs_survey(&self) -> bool {
        self.0.len() > 1 && self.0.iter().all(|id| id.load(Relaxed) == 0)
    }

    pub fn forget(&self) {
        self.0.iter().for_each(|id| id.store(0, Relaxed));
    }

    /// Records the id in a reply from `endpoints[member]`, unless it is another cluster's.
    ///
    /// A restore from a snapshot can give a cluster a new id. So when an endpoint changes its own
    /// id, the new one counts, and the other endpoints must match it from then on.
    pub fn check(&self, endpoints: &[Endpoint], member: usize, id: u64) -> Result<()> {
        let before = self.0[member].load(Relaxed);
        if id == 0 || id == before {
            return Ok(());
        }
        if before != 0 {
            self.forget();
        }
        let differs = |other: &AtomicU64| ![0, id].contains(&other.load(Relaxed));
        if let Some(other) = self.0.iter().position(differs) {
            return Err(Error::InvalidArgument(format!(
                "{} and {} belong to different etcd clusters; give the endpoints of one cluster",
                endpoints[other], endpoints[member]
            )));
        }
        self.0[member].store(id, Relaxed);
        Ok(())
    }
}
