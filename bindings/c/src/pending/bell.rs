//! The descriptor that an event loop polls, and the waker that makes it readable.

#![allow(unsafe_code)]

use deltalock::internal::{above_stdio, forks};
use std::io;
use std::os::fd::RawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Wake, Waker};

/// An eventfd that becomes readable when its waker is woken, and then stays so.
pub struct Bell {
    pub fd: RawFd,
    /// The fork count of the process that made it.
    pub forks: u64,
    ringer: Arc<Ringer>,
}

/// A background thread may still have the waker after the bell has gone, and by then the program
/// may have reused the descriptor's number. So the bell takes the number away before it closes it.
struct Ringer(Mutex<Option<RawFd>>);

impl Ringer {
    fn fd(&self) -> MutexGuard<'_, Option<RawFd>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Wake for Ringer {
    fn wake(self: Arc<Self>) {
        let guard = self.fd();
        if let Some(fd) = *guard {
            // SAFETY: it takes no pointer, and the lock keeps the descriptor open.
            unsafe { libc::eventfd_write(fd, 1) };
        }
    }
}

impl Bell {
    pub fn new() -> io::Result<Self> {
        // If the program has closed its standard output, what it prints must not land here.
        let fd = above_stdio(|| {
            // SAFETY: it takes no pointer.
            let fd = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) };
            if fd < 0 { Err(io::Error::last_os_error()) } else { Ok(fd) }
        })?;
        Ok(Self { fd, forks: forks(), ringer: Arc::new(Ringer(Mutex::new(Some(fd)))) })
    }

    pub fn waker(&self) -> Waker {
        Arc::clone(&self.ringer).into()
    }
}

impl Drop for Bell {
    fn drop(&mut self) {
        // A forked child has no thread that could ring, and may have inherited the lock as taken.
        if self.forks == forks() {
            *self.ringer.fd() = None;
        }
        // SAFETY: the descriptor is the bell's own, and nothing can use it any more.
        unsafe { libc::close(self.fd) };
    }
}
