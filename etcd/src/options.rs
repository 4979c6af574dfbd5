//! Settings for reaching a cluster.

use crate::duration::parse_with_units;
use crate::gateway::{Certificates, Login};
use crate::{Error, Result};
use std::env;
use std::path::PathBuf;
use std::time::Duration;

/// Settings for opening an [`Etcd`](crate::Etcd). The default ones owe nothing to the environment.
///
/// ```no_run
/// # use std::time::Duration;
/// let etcd = deltalock_etcd::Options::default()
///     .authority("/etc/etcd/ca.pem")
///     .lease(Duration::from_secs(30))
///     .open("https://etcd.internal:2379")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) certificates: Certificates,
    pub(crate) login: Option<Login>,
    pub(crate) timeout: Duration,
    pub(crate) lease: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            certificates: Certificates::default(),
            login: None,
            timeout: Duration::from_secs(5),
            lease: Duration::from_secs(10),
        }
    }
}

impl Options {
    /// What etcdctl's variables say: `ETCDCTL_CACERT`, `ETCDCTL_CERT`, `ETCDCTL_KEY`, `ETCDCTL_USER`,
    /// `ETCDCTL_PASSWORD` and `ETCDCTL_COMMAND_TIMEOUT`.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidArgument`] if a variable is malformed, or lacks the one that goes with it.
    pub fn from_env() -> Result<Self> {
        let invalid = |message: &str| Err(Error::InvalidArgument(message.into()));
        let path = |name| env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from);
        let mut options = Self::default();
        options.certificates.authority = path("ETCDCTL_CACERT");
        options = match (path("ETCDCTL_CERT"), path("ETCDCTL_KEY")) {
            (Some(certificate), Some(key)) => options.client_certificate(certificate, key),
            (None, None) => options,
            _ => return invalid("ETCDCTL_CERT and ETCDCTL_KEY go together; set both or neither"),
        };
        options = match (variable("ETCDCTL_USER")?, variable("ETCDCTL_PASSWORD")?) {
            (Some(user), Some(password)) => options.user(&user, &password),
            (Some(both), None) => match both.split_once(':') {
                Some((user, password)) => options.user(user, password),
                None => return invalid("ETCDCTL_USER has no password; set ETCDCTL_PASSWORD"),
            },
            (None, _) => options,
        };
        if let Some(text) = variable("ETCDCTL_COMMAND_TIMEOUT")? {
            match parse_with_units(&text) {
                Ok(timeout) => options.timeout = timeout,
                Err(why) => return invalid(&format!("ETCDCTL_COMMAND_TIMEOUT is {text:?}; {why}")),
            }
        }
        Ok(options)
    }

    /// A PEM file of the authorities that vouch for etcd, in place of the system's.
    pub fn authority(mut self, file: impl Into<PathBuf>) -> Self {
        self.certificates.authority = Some(file.into());
        self
    }

    /// PEM files of the certificate to show to etcd, and of its key.
    pub fn client_certificate(
        mut self,
        certificate: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        self.certificates.client = Some((certificate.into(), key.into()));
        self
    }

    /// The user to log in as.
    pub fn user(mut self, user: &str, password: &str) -> Self {
        self.login = Some(Login { user: user.into(), password: password.into() });
        self
    }

    /// How long one request may take, over all endpoints. The default is 5 s, and a contender takes
    /// half of its lease if that is less.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// How long other hosts wait for one that has gone silent: 10 s by default, and from 1 s to a
    /// year. A hold is lost when four fifths of it pass with no renewal.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.lease = lease;
        self
    }

    pub(crate) fn check(&self) -> Result<()> {
        const YEAR: Duration = Duration::from_secs(366 * 24 * 3600);
        let Self { lease, timeout, .. } = self;
        if !(Duration::from_secs(1)..=YEAR).contains(lease) {
            return Err(Error::InvalidArgument(format!(
                "a lease of {lease:?} cannot be had from etcd; give from 1 s to a year"
            )));
        }
        if !(Duration::from_millis(1)..=YEAR).contains(timeout) {
            return Err(Error::InvalidArgument(format!(
                "a timeout of {timeout:?} for etcd is out of range; give from 1 ms to a year"
            )));
        }
        Ok(())
    }
}

/// An empty variable counts as unset. The error does not quote it, since it may be a password.
pub fn variable(name: &str) -> Result<Option<String>> {
    let value = env::var_os(name).filter(|value| !value.is_empty());
    let not_text = |_| Error::InvalidArgument(format!("{name} is not valid UTF-8"));
    value.map(|value| value.into_string().map_err(not_text)).transpose()
}
