//! What `send` and `receive` share.

use crate::args::{SegmentArg, parse_size, stored_name};
use crate::failure::Failure;
use deltalock::{Options, Queue};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct QueueArg {
    /// How many messages the queue has room for [default: as it has, or 64 for a new queue]
    #[arg(long, value_name = "N")]
    pub capacity: Option<usize>,

    /// The most bytes in one message, which may end in K, M or G [default: as the queue has, or
    /// 64K for a new one]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub message_size: Option<usize>,

    /// The queue's name
    pub name: OsString,
}

impl QueueArg {
    /// Opens the queue, and creates it and its segment if need be.
    pub fn open(&self, segment: &SegmentArg, options: Options) -> Result<Queue, Failure> {
        let (name, options) = (stored_name(&self.name)?, options.resident(false));
        let segment = options.open(&segment.choose(&options)?)?;
        Ok(segment.queue_with(&name, self.capacity, self.message_size)?)
    }
}

/// A standard stream as a file, which reports every error. The standard library's own streams take
/// a bad descriptor for an empty input or for a successful write, and that would lose a message.
pub fn inherited(stream: impl AsFd) -> io::Result<File> {
    // Only the stand-in that `sys::start` opens for a closed stream can have this flag.
    if fcntl(&stream, FcntlArg::F_GETFD)? & FdFlag::FD_CLOEXEC.bits() != 0 {
        return Err(Errno::EBADF.into());
    }
    Ok(stream.as_fd().try_clone_to_owned()?.into())
}
