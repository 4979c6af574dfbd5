//! Shared mappings and futexes.

use deltalock_layout::Word;
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use std::fs::File;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicU32;
use std::{io, ptr, slice};

/// Maps a whole file for the rest of the process's life.
pub fn map(file: &File) -> io::Result<&'static [Word]> {
    let len = file.metadata()?.len() as usize;
    let bytes = NonZeroUsize::new(len).ok_or(io::ErrorKind::UnexpectedEof)?;
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: a new mapping is aligned, this one is never unmapped, and any bytes are valid atomics.
    unsafe {
        let start = mmap(None, bytes, access, MapFlags::MAP_SHARED, file, 0)?;
        Ok(slice::from_raw_parts(start.as_ptr().cast(), len / size_of::<Word>()))
    }
}

/// Sleeps while the word has this value. It may return early.
pub fn sleep_while(word: &AtomicU32, value: u32) {
    futex(word, libc::FUTEX_WAIT, value);
}

pub fn wake(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAKE, 1);
}

fn futex(word: &AtomicU32, operation: i32, value: u32) {
    let forever = ptr::null::<libc::timespec>();
    // SAFETY: the word is live, and neither operation uses another pointer.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, forever) };
}
