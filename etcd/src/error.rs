//! The crate's one error type.

use std::io;

/// The result of this crate's operations.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. No message holds a password, a key or a token, and all are safe to print.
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

    /// etcd turned the request down, as it does a wrong password or a missing permission.
    #[error("etcd at {endpoint} refused: {reason}")]
    #[non_exhaustive]
    Refused {
        /// The endpoint that answered.
        endpoint: String,
        /// etcd's own words, and the remedy if one is known.
        reason: String,
    },

    /// The lease ran out or was revoked, or this is a forked child of the holder.
    #[error("no longer held: the lease ran out or was revoked, or this is a forked child")]
    Lost,

    /// A thread could not be started.
    #[error("cannot start a thread: {0}; raise this process's resource limits")]
    NoThread(#[source] io::Error),
}
