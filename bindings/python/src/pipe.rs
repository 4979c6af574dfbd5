//! The pipe by which the library's threads wake an event loop without needing the GIL.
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
use std::sync::Arc;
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

#[pyclass(frozen, module = "deltalock._native")]
pub struct Pipe {
    /// The reading and the writing end. Both stay open while any future might write.
    ends: Arc<[End; 2]>,
    forks: u64,
}

impl Pipe {
    /// A waker that writes `number`; or none, if the pipe is a parent's and about to be replaced.
    pub fn waker(&self, number: u64) -> Option<Waker> {
        (self.forks == forks()).then(|| Arc::new(Writer(Arc::clone(&self.ends), number)).into())
    }
}

#[pymethods]
impl Pipe {
    #[new]
    fn new() -> PyResult<Self> {
        let (reader, writer) = above_stdio(io::pipe)?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).map_err(io::Error::from)?;
        Ok(Self { ends: Arc::new([End::new(reader)?, End::new(writer)?]), forks: forks() })
    }

    fn fileno(&self) -> Option<RawFd> {
        self.ends[0].file.as_ref().map(File::as_raw_fd)
    }

    /// The numbers that have been written; or None if an end is lost, or the pipe is a parent's.
    fn read(&self) -> Option<Vec<u64>> {
        let mut reader = self.ends[1].get().and(self.ends[0].get())?;
        let mut bytes = [0; 4096];
        let length = (self.forks == forks()).then(|| reader.read(&mut bytes).unwrap_or(0))?;
        // Each number is written whole, so a read never splits one.
        Some(bytes[..length].as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect())
    }
}

struct Writer(Arc<[End; 2]>, u64);

impl Wake for Writer {
    fn wake(self: Arc<Self>) {
        // The loop notices by itself that a pipe is lost.
        if let Some(mut writer) = self.0[0].get().and(self.0[1].get()) {
            let _ = writer.write_all(&self.1.to_ne_bytes());
        }
    }
}
