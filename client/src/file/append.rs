//! The part of a segment's file that lies beyond the length in its preamble.

use super::open::SegmentFile;
use super::space;
use crate::{Error, Result};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

impl SegmentFile {
    /// Reserves a range that no object uses, and fills it with zeros. It calls `progress` as it goes.
    pub fn append(&self, bytes: Range<u64>, progress: impl Fn()) -> Result<()> {
        let needed = bytes.end - bytes.start;
        let appended = self.with_writable(|file| {
            space::check_room(file, bytes.end, needed)?;
            for piece in space::pieces(bytes.clone()) {
                if !(space::punch(file, piece.clone())? && space::reserve(file, piece.clone())?) {
                    space::write_zeros(file, piece)?;
                }
                progress();
            }
            Ok(())
        });
        appended.map_err(|source| {
            let advice = match source.raw_os_error() {
                Some(libc::ENOSPC | libc::EDQUOT) => {
                    "free space on that file system or enlarge it, or `deltalock remove` some objects"
                }
                Some(libc::EFBIG) => "raise this process's limit on the size of files (`ulimit -f`)",
                _ => return Error::io("grow", &self.path)(source),
            };
            let remedy = format!("{needed} more bytes are needed: {advice}");
            Error::io("grow", &self.path)(source).with_remedy(&remedy)
        })
    }

    /// Gives the space of a range back to the file system, if that can be done. If not, the range
    /// only stays reserved until another object gets it.
    pub fn release(&self, bytes: Range<u64>) {
        let _ = self.with_writable(|file| space::punch(file, bytes));
    }

    /// The length of the file, or 0 if this process can no longer ask.
    pub fn length(&self) -> u64 {
        self.with_writable(File::metadata).map_or(0, |metadata| metadata.len())
    }

    /// Makes sure that using an object's appended data cannot cause SIGBUS. If the file takes less
    /// space than the `reserved` bytes that it should, it is a sparse copy and may have holes there.
    pub fn check_appended(&self, bytes: Range<u64>, reserved: u64) -> Result<()> {
        let metadata = self.with_writable(File::metadata).map_err(Error::io("map", &self.path))?;
        if metadata.len() < bytes.end {
            let detail = format!("it is truncated to {} of {} bytes", metadata.len(), bytes.end);
            return Err(Error::Damaged { path: self.path.clone(), detail });
        }
        if metadata.blocks() * 512 < reserved {
            self.with_writable(|file| space::reserve(file, bytes))
                .map_err(Error::io("reserve space for", &self.path))?;
        }
        Ok(())
    }
}
