//! The handle on a cluster.

use crate::clock::Moment;
use crate::gateway::{Client, Endpoint, Members};
use crate::job::Stop;
use crate::options::{Options, variable};
use crate::{Error, Result};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// An etcd cluster, and how to reach it. Clones are cheap, and objects may outlive them.
///
/// Opening one sends nothing. If etcd cannot be reached when it is first needed, that is an error.
/// Once it has answered, waits go on through an outage, and end in an error only if their time runs
/// out during one.
#[derive(Clone)]
pub struct Etcd {
    members: Arc<Members>,
    pub(crate) timeout: Duration,
    pub(crate) lease: Duration,
}

impl Options {
    /// Opens the cluster with these endpoints, as [`Etcd::open`] takes them.
    pub fn open(&self, endpoints: &str) -> Result<Etcd> {
        self.check()?;
        let endpoints = Endpoint::parse_list(endpoints, self.certificates.any())?;
        let secure = endpoints.iter().any(|endpoint| endpoint.secure);
        let tls = secure.then(|| self.certificates.load()).transpose()?;
        let members = Arc::new(Members::new(endpoints, tls, self.login.clone()));
        Ok(Etcd { members, timeout: self.timeout, lease: self.lease })
    }
}

impl Etcd {
    /// Opens the cluster with these client URLs, which have commas between them, under
    /// [`Options::from_env`].
    pub fn open(endpoints: &str) -> Result<Self> {
        Options::from_env()?.open(endpoints)
    }

    /// Opens the cluster that `DELTALOCK_ETCD` names, or else `ETCDCTL_ENDPOINTS`.
    pub fn open_default() -> Result<Self> {
        match (variable("DELTALOCK_ETCD")?, variable("ETCDCTL_ENDPOINTS")?) {
            (Some(endpoints), _) | (None, Some(endpoints)) => Self::open(&endpoints),
            (None, None) => Err(Error::InvalidArgument(
                "no etcd is named; set DELTALOCK_ETCD or ETCDCTL_ENDPOINTS to its URLs".into(),
            )),
        }
    }

    /// The length of its contenders' leases: see [`Options::lease`].
    pub fn lease(&self) -> Duration {
        self.lease
    }

    pub(crate) fn client(&self, stop: Stop) -> Client {
        Client::new(&self.members, stop)
    }

    pub(crate) fn has_answered(&self) -> bool {
        self.members.have_answered()
    }

    /// Whether a wait until `end` goes on after this error.
    pub(crate) fn outlasts(&self, error: &Error, end: Moment) -> bool {
        matches!(error, Error::Unreachable { .. }) && self.has_answered() && !end.has_come()
    }
}

impl fmt::Debug for Etcd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let endpoints: Vec<_> = self.members.endpoints.iter().map(Endpoint::to_string).collect();
        f.debug_tuple("Etcd").field(&endpoints).finish()
    }
}
