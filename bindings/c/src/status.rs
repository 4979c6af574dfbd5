//! Return codes, and the message for the last one.

use deltalock::Error;
use deltalock::internal::forks;
use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::fmt::Display;
use std::io::Write;
use std::num::NonZero;

const ROOM: usize = 1024;

thread_local! {
    /// A plain array needs no destructor, so it still works when the caller is a thread's destructor.
    static MESSAGE: Cell<[u8; ROOM]> = const { Cell::new([0; ROOM]) };
}

/// A return code other than 0, whose message has been recorded.
pub struct Code(pub NonZero<c_int>);

pub type Status<T = ()> = Result<T, Code>;

impl Code {
    #[cold]
    #[inline(never)]
    pub fn new(code: c_int, message: impl Display) -> Self {
        let mut text = [0; ROOM];
        // What does not fit is cut off, and so is half a character.
        let _ = write!(&mut text[..ROOM - 1], "{message}");
        if let Err(error) = str::from_utf8(&text) {
            text[error.valid_up_to()] = 0;
        }
        MESSAGE.set(text);
        Self(NonZero::new(code).unwrap_or(NonZero::<c_int>::MAX))
    }
}

impl From<Error> for Code {
    #[cold]
    #[inline(never)]
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::Io { source, .. } => source.raw_os_error().unwrap_or(libc::EIO),
            Error::Untrusted { .. } => libc::EACCES,
            Error::Mismatch { .. } => libc::EEXIST,
            Error::Full { .. } => libc::ENOSPC,
            Error::TableBusy { .. } | Error::TwoDefaults { .. } => libc::EAGAIN,
            Error::AlreadyHeld { .. } => libc::EDEADLK,
            Error::Deposed | Error::Removed { .. } | Error::Replaced { .. } => libc::ESTALE,
            Error::NoObject { .. } => libc::ENOENT,
            Error::InUse { .. } => libc::EBUSY,
            Error::TooLarge { .. } => libc::EMSGSIZE,
            Error::Broken { .. } => libc::EPIPE,
            Error::Damaged { .. } => libc::ENOTRECOVERABLE,
            _ => libc::EINVAL,
        };
        Self::new(code, error)
    }
}

/// The status of an acquisition that succeeded.
#[inline]
pub fn granted(owner_died: bool) -> Status {
    if owner_died {
        return Err(Code::new(libc::EOWNERDEAD, "acquired, but the last holder died inside"));
    }
    Ok(())
}

/// Gives EPERM in a forked child of the process that got `what`. That process had this fork count.
pub fn check_not_inherited(owners_forks: u64, what: &str) -> Status {
    if owners_forks == forks() {
        return Ok(());
    }
    Err(Code::new(libc::EPERM, format_args!("the {what} belongs to the parent process")))
}

/// Writes the calling thread's message back unchanged, so that a later error causes no page fault.
pub fn prepare_thread() {
    MESSAGE.set(std::hint::black_box(MESSAGE.get()));
}

pub fn message() -> *const c_char {
    MESSAGE.with(Cell::as_ptr).cast()
}
