//! Why a command failed, and the exit status that says so.

use deltalock::Error;
use std::{fmt, io};

/// Exit statuses from `sysexits.h`.
pub mod code {
    /// Bad flags or arguments.
    pub const USAGE: u8 = 64;
    /// The file or the object is not what it must be.
    pub const DATA: u8 = 65;
    /// The segment or the object does not exist, or cannot be opened.
    pub const NO_INPUT: u8 = 66;
    /// A command cannot be run, or a service cannot be reached.
    pub const UNAVAILABLE: u8 = 69;
    /// A fault in deltalock.
    pub const SOFTWARE: u8 = 70;
    /// The system refused a process, a thread, a descriptor or memory.
    pub const OS: u8 = 71;
    /// A file cannot be created, or a segment is full.
    pub const CANNOT_CREATE: u8 = 73;
    /// Reading or writing failed.
    pub const IO: u8 = 74;
    /// Trying again later may work.
    pub const TEMPORARY: u8 = 75;
    /// Permission is lacking, or the file is not trusted.
    pub const PERMISSION: u8 = 77;
}

/// How a command ends: with an exit status of its own choice, or with a failure to report.
pub type Outcome = Result<u8, Failure>;

/// A message for standard error, and an exit status.
#[derive(Debug)]
pub struct Failure {
    pub code: u8,
    /// Empty if there is nothing to say.
    pub message: String,
}

impl Failure {
    /// The message names the cause and the remedy, with users' text quoted by `{:?}`.
    pub fn new(code: u8, message: impl fmt::Display) -> Self {
        Self { code, message: message.to_string() }
    }

    pub fn usage(message: impl fmt::Display) -> Self {
        Self::new(code::USAGE, message)
    }

    /// For `map_err` on a system call: "cannot ACTION: ERROR".
    pub fn os<E: Into<io::Error>>(action: impl fmt::Display) -> impl FnOnce(E) -> Self {
        move |error| {
            let error = error.into();
            let limited = error.raw_os_error() == Some(libc::EFBIG);
            let remedy = if limited { "; raise the file-size limit (`ulimit -f`)" } else { "" };
            Self::new(code_of(&error), format_args!("cannot {action}: {error}{remedy}"))
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::InvalidName { .. } | Error::InvalidArgument(_) => code::USAGE,
            Error::NotASegment { .. }
            | Error::NewerFormat { .. }
            | Error::Damaged { .. }
            | Error::TooLarge { .. }
            | Error::Mismatch { .. } => code::DATA,
            Error::NoSegment { .. } | Error::NoObject { .. } | Error::Removed { .. } => {
                code::NO_INPUT
            }
            Error::Full { .. } => code::CANNOT_CREATE,
            Error::Replaced { .. }
            | Error::TwoDefaults { .. }
            | Error::TableBusy { .. }
            | Error::InUse { .. }
            | Error::Deposed => code::TEMPORARY,
            Error::Untrusted { .. } => code::PERMISSION,
            Error::Io { source, .. } => code_of(source),
            _ => code::SOFTWARE,
        };
        Self::new(code, error)
    }
}

impl From<deltalock_etcd::Error> for Failure {
    fn from(error: deltalock_etcd::Error) -> Self {
        use deltalock_etcd::Error;
        let code = match error {
            Error::Local(error) => return error.into(),
            Error::InvalidArgument(_) => code::USAGE,
            Error::Unreachable { .. } => code::UNAVAILABLE,
            Error::Refused { .. } => code::PERMISSION,
            Error::NoSpace { .. } => code::CANNOT_CREATE,
            Error::Lost => code::TEMPORARY,
            Error::NoThread(_) => code::OS,
            _ => code::SOFTWARE,
        };
        Self::new(code, error)
    }
}

fn code_of(error: &io::Error) -> u8 {
    match error.raw_os_error() {
        Some(libc::EACCES | libc::EPERM) => code::PERMISSION,
        Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP | libc::ENAMETOOLONG) => code::NO_INPUT,
        Some(libc::ENOSPC | libc::EDQUOT | libc::EROFS | libc::EFBIG) => code::CANNOT_CREATE,
        Some(libc::ENOMEM | libc::EMFILE | libc::ENFILE | libc::EAGAIN | libc::ENOSYS) => code::OS,
        _ => code::IO,
    }
}
