//! The crate's one error type.

use std::io;
use std::path::{Path, PathBuf};

/// The result of this crate's operations.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. Each message names the cause and the remedy, with names and paths quoted
/// so that they are safe to print. A message includes the system's error, if there is one, so
/// [`source`](std::error::Error::source) does not repeat it.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// match segment.remove("yesterday") {
///     Ok(()) | Err(deltalock::Error::NoObject { .. }) => {}
///     Err(error) => return Err(error.into()),
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The name of an object or a segment breaks the rules.
    #[error("invalid name {name:?}: {reason}")]
    #[non_exhaustive]
    InvalidName {
        /// The name.
        name: String,
        /// The rule that it breaks.
        reason: &'static str,
    },

    /// A size, count or duration is out of range, or the object cannot do what was asked.
    #[error("{0}")]
    InvalidArgument(String),

    /// The segment does not exist, and was not to be created.
    #[error("there is no segment at {path:?}; the first lock or `deltalock init` creates it")]
    #[non_exhaustive]
    NoSegment {
        /// Where it would be.
        path: PathBuf,
    },

    /// No object has this name.
    #[error("there is no object named {name:?}; `deltalock status` lists them")]
    #[non_exhaustive]
    NoObject {
        /// The name.
        name: String,
    },

    /// The file is something else. It has not been changed.
    #[error("{path:?} is not a deltalock segment; choose another segment, or move that file away")]
    #[non_exhaustive]
    NotASegment {
        /// The file.
        path: PathBuf,
    },

    /// A later release created the segment. It has not been changed.
    #[error(
        "{path:?} has the newer format {format}, and this release reads format {}; upgrade \
         deltalock, or choose another segment",
        deltalock_layout::FORMAT
    )]
    #[non_exhaustive]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// Its format version.
        format: u64,
    },

    /// The segment's contents are impossible.
    #[error("segment {path:?} is damaged: {detail}; stop its users and delete it")]
    #[non_exhaustive]
    Damaged {
        /// The file.
        path: PathBuf,
        /// What is wrong.
        detail: String,
    },

    /// A bare segment name leads to a file that a stranger may have planted.
    #[error(
        "refusing {path:?}: {reason}; choose another segment with DELTALOCK_SEGMENT, have the \
         file's owner remove it, or if you trust it give the segment as a path"
    )]
    #[non_exhaustive]
    Untrusted {
        /// The file.
        path: PathBuf,
        /// What is suspicious.
        reason: String,
    },

    /// Processes still use an earlier file of this name, and would not exclude users of a new one.
    #[error(
        "segment {path:?} was deleted or replaced while in use; stop the processes that still use the old file, then try again"
    )]
    #[non_exhaustive]
    Replaced {
        /// The segment's path.
        path: PathBuf,
    },

    /// This user's processes are on both the host's default segment and the user's own, so a newcomer
    /// could exclude only some of them.
    #[error(
        "processes of this user are on both {host:?} and {own:?}; stop those on one of them, or \
         choose one with DELTALOCK_SEGMENT"
    )]
    #[non_exhaustive]
    TwoDefaults {
        /// The host's default segment.
        host: PathBuf,
        /// The user's own.
        own: PathBuf,
    },

    /// A system call failed.
    #[error("cannot {action} {path:?}: {source}{remedy}")]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: &'static str,
        /// The file that it was done to.
        path: PathBuf,
        /// The system's error.
        // The raw name keeps thiserror from also returning it from `source()`.
        r#source: io::Error,
        /// The end of the message, which says what to do. It may be empty.
        #[doc(hidden)]
        remedy: Box<str>,
    },

    /// The name belongs to an object of another kind, algorithm, size or slot count.
    #[error("{name:?} is {existing}, not {requested}; use another name, or `deltalock remove` it")]
    #[non_exhaustive]
    Mismatch {
        /// The name.
        name: String,
        /// What the object is.
        existing: String,
        /// What was asked for.
        requested: String,
    },

    /// A capacity of the segment is used up.
    #[error("segment {path:?} is full: its limit of {limit} {what} is reached; {remedy}")]
    #[non_exhaustive]
    Full {
        /// The file.
        path: PathBuf,
        /// What has run out.
        what: &'static str,
        /// How many there can be.
        limit: usize,
        /// What to do.
        remedy: &'static str,
    },

    /// A process stopped while it was creating or removing an object, or resizing the segment.
    #[error(
        "the object table of {path:?} is locked by {}, which seems to be stopped; continue or end it",
        pid.map_or("a resize or a process in another PID namespace".into(), |pid| format!("process {pid}"))
    )]
    #[non_exhaustive]
    TableBusy {
        /// The file.
        path: PathBuf,
        /// That process, if it is known to be in this process's PID namespace.
        pid: Option<u32>,
    },

    /// The object cannot be removed while a process has it open.
    #[error("{name:?} is in use; it can be removed once no process has it open")]
    #[non_exhaustive]
    InUse {
        /// The object.
        name: String,
    },

    /// A handle that came through `fork` outlived its object.
    #[error("{name:?} was removed after this process forked; open it again")]
    #[non_exhaustive]
    Removed {
        /// The object.
        name: String,
    },

    /// The thread would wait for itself.
    #[error("this thread already holds {name:?}; release it before acquiring it again")]
    #[non_exhaustive]
    AlreadyHeld {
        /// The object.
        name: String,
    },

    /// The last holder of a [`Mutex`](crate::Mutex) died or panicked inside.
    #[error(
        "the last holder died and may have left the data half-written; repair it with `acquire_or_repair`"
    )]
    OwnerDied,

    /// The leader's lease ran out, or this is a forked child of the leader.
    #[error("no longer the leader: the lease ran out, or this is a forked child; campaign again")]
    Deposed,

    /// A message is larger than its [`Queue`](crate::Queue) allows. Nothing has been sent.
    #[error(
        "a message of {size} bytes is too large for {name:?}, whose limit is {limit} bytes; split it, \
         or use a queue with a larger message size"
    )]
    #[non_exhaustive]
    TooLarge {
        /// The queue.
        name: String,
        /// The size of the message.
        size: usize,
        /// The most that the queue allows.
        limit: usize,
    },

    /// A [`Barrier`](crate::Barrier) was aborted or reset before all of its parties had come.
    #[error("the barrier {name:?} was aborted or reset; wait again once it has been reset")]
    #[non_exhaustive]
    Broken {
        /// The barrier.
        name: String,
    },

    /// A [`PinRequest`](crate::PinRequest) reached no daemon.
    #[error(
        "cannot reach the daemon at {socket:?}: {source}; start `deltalock daemon --cpus LIST`, or \
         set DELTALOCK_SOCKET to its socket"
    )]
    #[non_exhaustive]
    NoDaemon {
        /// The socket that was tried.
        socket: PathBuf,
        /// What went wrong.
        r#source: io::Error,
    },

    /// The daemon turned down a [`PinRequest`](crate::PinRequest).
    #[error("the daemon refused: {reason}")]
    #[non_exhaustive]
    PinRefused {
        /// The daemon's own words.
        reason: String,
    },
}

impl Error {
    /// For `map_err` on a system call.
    pub(crate) fn io<E: Into<io::Error>>(
        action: &'static str,
        path: &Path,
    ) -> impl FnOnce(E) -> Self {
        move |source| {
            let source = source.into();
            Self::Io { action, path: path.to_owned(), remedy: remedy(&source, path).into(), source }
        }
    }

    /// Replaces the general remedy for a failed system call.
    pub(crate) fn with_remedy(mut self, better: &str) -> Self {
        if let Self::Io { remedy, .. } = &mut self {
            *remedy = format!("; {better}").into();
        }
        self
    }
}

fn remedy(error: &io::Error, path: &Path) -> &'static str {
    match error.raw_os_error() {
        Some(libc::ENOENT | libc::ENOTDIR | libc::EROFS | libc::EACCES)
            if path.parent() == Some(Path::new("/dev/shm")) =>
        {
            "; /dev/shm is missing or closed to you, so set DELTALOCK_SEGMENT or the segment argument \
             to a path that you can write, such as /tmp/deltalock"
        }
        Some(libc::EACCES) => {
            "; have the directory's owner let you in with chmod, or choose another segment with \
             DELTALOCK_SEGMENT"
        }
        Some(libc::EPERM | libc::ENOSYS) => "; check this process's groups and seccomp policy",
        Some(libc::ENOSPC | libc::EDQUOT) => {
            "; free space there, or create a smaller segment with `deltalock init`"
        }
        Some(libc::EFBIG) => "; raise this process's limit on the size of files (`ulimit -f`)",
        Some(libc::EROFS) => "; put the segment on a writable file system",
        Some(libc::ENOENT | libc::ENOTDIR) => "; create the directory, or correct the path",
        Some(libc::EMFILE | libc::EAGAIN | libc::ENOMEM) => {
            "; raise this process's resource limits"
        }
        _ => "",
    }
}
