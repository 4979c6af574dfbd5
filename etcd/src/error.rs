//! The crate's one error type.

use std::io;

/// The result of this crate's operations.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. No message holds a password, a key or a token, and all are safe to print.
///
/// ```no_run
/// # let etcd = deltalock_etcd::Etcd::open_default()?;
/// use deltalock_etcd::Error;
///
/// match etcd.leader("scheduler") {
///     Ok(leader) => println!("{leader:?}"),
///     Err(error @ Error::Unreachable { .. }) => eprintln!("try again later: {error}"),
///     Err(error) => return Err(error.into()),
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The host's segment gave an error.
    #[error(transparent)]
    Local(#[from] deltalock::Error),

    /// An endpoint, a certificate, a name or another setting is unusable.
    #[error("{0}")]
    InvalidArgument(String),

    /// No endpoint served the request in time.
    #[error("cannot reach etcd: {detail}")]
    #[non_exhaustive]
    Unreachable {
        /// What went wrong at each endpoint.
        detail: String,
    },

    /// etcd turned the request down, as it does a wrong password or a missing permission. Certificates
    /// that used to work and now fail at every endpoint give this too.
    #[error("etcd at {endpoint} refused: {reason}")]
    #[non_exhaustive]
    Refused {
        /// The endpoint that answered.
        endpoint: String,
        /// etcd's own words, and the remedy if one is known.
        reason: String,
    },

    /// etcd's database has reached its quota, so etcd takes no writes until its alarm is disarmed.
    #[error(
        "etcd at {endpoint} is out of space and has raised its NOSPACE alarm; compact and \
         defragment it, and then run `etcdctl alarm disarm`"
    )]
    #[non_exhaustive]
    NoSpace {
        /// The endpoint that answered.
        endpoint: String,
    },

    /// The lease ran out or was revoked, or this is a forked child of the holder.
    #[error("no longer held: the lease ran out or was revoked, or this is a forked child")]
    Lost,

    /// A thread could not be started.
    #[error("cannot start a thread: {0}; raise this process's resource limits")]
    NoThread(#[source] io::Error),
}
