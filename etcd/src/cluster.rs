//! The handle on a cluster.

use crate::clock::Moment;
use crate::gateway::{Client, Endpoint, Members, Tls};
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
///
/// ```no_run
/// let etcd = deltalock_etcd::Etcd::open("http://10.0.0.1:2379,http://10.0.0.2:2379")?;
/// let segment = deltalock::Segment::open_default()?;
/// let lock = etcd.lock(&segment, "backup")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Etcd {
    members: Arc<Members>,
    pub(crate) timeout: Duration,
    pub(crate) lease: Duration,
    report: Option<fn(&dyn fmt::Display)>,
}

impl Options {
    /// Opens the cluster with these endpoints, as [`Etcd::open`] takes them.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidArgument`] if an endpoint, a certificate file, the lease or the timeout is
    /// unusable.
    pub fn open(&self, endpoints: &str) -> Result<Etcd> {
        self.check()?;
        let endpoints = Endpoint::parse_list(endpoints, self.certificates.any())?;
        let secure = endpoints.iter().any(|endpoint| endpoint.secure);
        let tls = secure.then(|| Tls::new(&self.certificates)).transpose()?;
        let members = Arc::new(Members::new(endpoints, tls, self.login.clone()));
        Ok(Etcd { members, timeout: self.timeout, lease: self.lease, report: None })
    }
}

impl Etcd {
    /// Opens the cluster with these client URLs, which have commas between them, under
    /// [`Options::from_env`].
    ///
    /// # Errors
    ///
    /// Those of [`Options::from_env`] and [`Options::open`].
    pub fn open(endpoints: &str) -> Result<Self> {
        Options::from_env()?.open(endpoints)
    }

    /// Opens the cluster that `DELTALOCK_ETCD` names, or else `ETCDCTL_ENDPOINTS`.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidArgument`] if neither variable is set, and those of [`Etcd::open`].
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

    /// Has `report` called, on any thread, with the reason when a wait is held up by something
    /// other than a holder. The library itself never prints.
    #[cfg(feature = "internal")]
    #[doc(hidden)]
    pub fn reporting(self, report: fn(&dyn fmt::Display)) -> Self {
        Self { report: Some(report), ..self }
    }

    pub(crate) fn report(&self, message: &dyn fmt::Display) {
        self.report.inspect(|report| report(message));
    }

    /// Whether a wait until `end` goes on after this error. If so, the outage is reported once.
    pub(crate) fn outlasts(&self, error: &Error, client: &Client, end: Moment) -> bool {
        let goes_on =
            matches!(error, Error::Unreachable { .. }) && self.has_answered() && !end.has_come();
        if goes_on && !client.stop.is_raised() && self.members.begin_outage() {
            self.report(&format_args!("{error}; still trying"));
        }
        goes_on
    }
}

impl fmt::Debug for Etcd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let endpoints: Vec<_> = self.members.endpoints.iter().map(Endpoint::to_string).collect();
        f.debug_tuple("Etcd").field(&endpoints).finish()
    }
}
