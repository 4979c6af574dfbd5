//! What `/proc` says. It may be missing, so every answer has a form for "unknown".

use super::descriptor::{Descriptor, above_stdio};
use super::thread::Uncancellable;
use std::fs::{self, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

/// The first answer that `pick` gives for a line of a file.
pub fn find_line<T>(path: &str, mut pick: impl FnMut(&[u8]) -> Option<T>) -> Option<T> {
    let _uncancellable = Uncancellable::begin();
    let file = Descriptor::open_unmarked(Path::new(path), OpenOptions::new().read(true)).ok()?;
    let (mut reader, mut line) = (BufReader::new(Reader(file, 0)), Vec::new());
    loop {
        line.clear();
        reader.read_until(b'\n', &mut line).ok()?;
        if let Some(answer) = pick(line.strip_suffix(b"\n")?) {
            return Some(answer);
        }
    }
}

/// Keeps its own offset, since the descriptor's position must stay.
struct Reader(Descriptor, u64);

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.get()?.read_at(buffer, self.1)?;
        self.1 += read as u64;
        Ok(read)
    }
}

/// The inode of this process's namespace of some type, or 0.
pub fn namespace(link: &str) -> u64 {
    fs::metadata(link).map_or(0, |metadata| metadata.ino())
}

/// How many threads this process has: `task` has a link for each, and two of its own. The main
/// thread counts even after it has ended.
pub fn thread_count() -> Option<u64> {
    fs::metadata("/proc/self/task").ok()?.nlink().checked_sub(2)
}

/// Whether the main thread has ended, which takes its link to the program with it.
pub fn main_thread_has_ended() -> bool {
    fs::read_link("/proc/self/exe").is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
}

/// Whether this process surely has no threads but the main one and those with one of these names.
pub fn has_only_threads(is_named: impl Fn(&[u8]) -> bool) -> bool {
    let list =
        || Some(fs::read_dir("/proc/self/task").ok()?.flatten().map(|it| it.path()).collect());
    let mut threads: Vec<_> = above_stdio(list).unwrap_or_default();
    let name =
        |thread: &Path| find_line(thread.join("comm").to_str()?, |name| Some(is_named(name)));
    // The main thread is listed first, and may have any name.
    threads = threads.into_iter().skip(1).filter(|thread| name(thread) == Some(true)).collect();
    // A listing can miss threads that come and go. The count cannot, and these existed all the while.
    thread_count() == Some(threads.len() as u64 + 1) && threads.iter().all(|thread| thread.exists())
}

/// The letter for the state of a thread of any process, such as `R` or `T`. It does not allocate.
pub fn thread_state(thread: u32) -> Option<u8> {
    let (mut path, mut text) = (io::Cursor::new([0; 32]), [0; 128]);
    write!(path, "/proc/{thread}/stat").ok()?;
    let path = str::from_utf8(&path.get_ref()[..path.position() as usize]).ok()?;
    let _uncancellable = Uncancellable::begin();
    let file = Descriptor::open_unmarked(Path::new(path), OpenOptions::new().read(true)).ok()?;
    let read = Reader(file, 0).read(&mut text).ok()?;
    let text = &text[..read];
    // It follows the name, which is in brackets and may contain any.
    text.get(text.iter().rposition(|&byte| byte == b')')? + 2).copied()
}
