//! The pipe by which the library's threads wake an event loop without needing the GIL.
//!
//! A loop has one pipe, however many of its tasks wait. A waker adds its task's number to a list, and
//! writes a byte only if the list was empty, so the pipe never fills and a waker never blocks.
//!
//! The program may close or reuse any descriptor, so each use first checks that the number still
//! leads to this pipe.

use deltalock::internal::{above_stdio, forks};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use pyo3::prelude::*;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Wake, Waker};

struct End {
    file: Option<File>,
    inode: (u64, u64),
}

fn inode(file: &File) -> io::Result<(u64, u64)> {
    file.metadata().map(|found| (found.dev(), found.ino()))
}

impl End {
    fn new(end: impl Into<OwnedFd>) -> io::Result<Self> {
        let file = File::from(end.into());
        Ok(Self { inode: inode(&file)?, file: Some(file) })
    }

    fn get(&self) -> Option<&File> {
        self.file.as_ref().filter(|file| inode(file).is_ok_and(|inode| inode == self.inode))
    }
}

impl Drop for End {
    fn drop(&mut self) {
        if self.get().is_none() {
            std::mem::forget(self.file.take());
        }
    }
}

/// What a pipe shares with its wakers. Both ends stay open for as long as any of them might write.
struct Channel {
    reader: End,
    writer: End,
    /// The numbers of the waiters that have been woken since the last read.
    woken: Mutex<Vec<u64>>,
    forks: u64,
}

impl Channel {
    /// None in a forked child, which must leave its parent's pipe alone.
    fn woken(&self) -> Option<MutexGuard<'_, Vec<u64>>> {
        (self.forks == forks()).then(|| self.woken.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

#[pyclass(frozen, module = "deltalock._native")]
pub struct Pipe(Arc<Channel>);

impl Pipe {
    /// A waker that makes `read` return `number`.
    pub fn waker(&self, number: u64) -> Waker {
        Arc::new(Writer(Arc::clone(&self.0), number)).into()
    }
}

#[pymethods]
impl Pipe {
    #[new]
    fn new() -> PyResult<Self> {
        let (reader, writer) = above_stdio(io::pipe)?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).map_err(io::Error::from)?;
        let (reader, writer) = (End::new(reader)?, End::new(writer)?);
        Ok(Self(Arc::new(Channel { reader, writer, woken: Mutex::default(), forks: forks() })))
    }

    fn fileno(&self) -> Option<RawFd> {
        self.0.reader.file.as_ref().map(File::as_raw_fd)
    }

    /// The numbers of those who have been woken. None means that the loop needs a new pipe, because
    /// the program has closed an end or has forked.
    fn read(&self) -> Option<Vec<u64>> {
        let mut reader = self.0.writer.get().and(self.0.reader.get())?;
        let mut woken = self.0.woken()?;
        let _ = reader.read(&mut [0; 64]);
        Some(std::mem::take(&mut woken))
    }
}

struct Writer(Arc<Channel>, u64);

impl Wake for Writer {
    fn wake(self: Arc<Self>) {
        let Self(channel, number) = &*self;
        let is_first = channel.woken().is_some_and(|mut woken| {
            woken.push(*number);
            woken.len() == 1
        });
        // If the pipe is lost, the loop finds that out by itself and polls all of its waiters.
        if is_first && let Some(mut writer) = channel.reader.get().and(channel.writer.get()) {
            let _ = writer.write_all(&[0]);
        }
    }
}
