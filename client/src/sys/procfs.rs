//! What `/proc` says. It may be missing, so every answer has a form for "unknown".

use super::descriptor::{Descriptor, above_stdio};
use super::thread::Uncancellable;
use nix::sys::statfs::{PROC_SUPER_MAGIC, statfs};
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The file that tells one boot from another.
pub const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

/// The first answer that `pick` gives for a line of a file.
pub fn find_line<T>(path: &str, mut pick: impl FnMut(&[u8]) -> Option<T>) -> Option<T> {
    let _uncancellable = Uncancellable::begin();
    let file = Descriptor::open_unmarked(Path::new(path), OpenOptions::new().read(true)).ok()?;
    let (mut reader, mut line) = (BufReader::new(Reader(file)), Vec::new());
    loop {
        line.clear();
        reader.read_until(b'\n', &mut line).ok()?;
        if let Some(answer) = pick(line.strip_suffix(b"\n")?) {
            return Some(answer);
        }
    }
}

struct Reader(Descriptor);

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.get()?.read(buffer)
    }
}

/// The inode of this process's time namespace, or 0.
pub fn time_namespace() -> u64 {
    fs::metadata("/proc/self/ns/time").map_or(0, |metadata| metadata.ino())
}

/// The inode of this process's PID namespace, or 0. Since Linux 6.11 it can be had without `/proc`.
pub fn pid_namespace() -> u64 {
    /// `_IO(PIDFS_IOCTL_MAGIC, 5)`.
    const PIDFD_GET_PID_NAMESPACE: u32 = 0xff05;
    let own = |fd: libc::c_long| {
        // SAFETY: the call that gave this number has just opened it.
        (fd >= 0).then(|| unsafe { File::from_raw_fd(fd as RawFd) })
    };
    let by_pidfd = || {
        // SAFETY: it takes no pointer.
        let process = own(unsafe { libc::syscall(libc::SYS_pidfd_open, libc::getpid(), 0) })?;
        let (fd, request) = (process.as_raw_fd(), PIDFD_GET_PID_NAMESPACE);
        // SAFETY: this request takes no pointer.
        own(unsafe { libc::syscall(libc::SYS_ioctl, fd, request, 0) })?.metadata().ok()
    };
    let metadata = fs::metadata("/proc/self/ns/pid").ok().or_else(|| above_stdio(by_pidfd));
    metadata.map_or(0, |metadata| metadata.ino())
}

/// How many threads this process has: `task` has a link for each, and two of its own. The main
/// thread counts even after it has ended.
pub fn thread_count() -> Option<u64> {
    fs::metadata("/proc/self/task").ok()?.nlink().checked_sub(2)
}

/// Whether the main thread has ended. The link `/proc/self/exe` can no longer be read once it has.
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
    // A listing can miss threads that start or end while it is read, but the count cannot. The named
    // threads existed before the count was taken and still do after it, so they and the main thread are
    // all that it counted.
    thread_count() == Some(threads.len() as u64 + 1) && threads.iter().all(|thread| thread.exists())
}

/// The letter for the state of a thread of any process, such as `R` or `T`.
pub fn thread_state(thread: u32) -> Option<u8> {
    let (mut path, mut text) = (io::Cursor::new([0; 64]), [0; 128]);
    write!(path, "/proc/{thread}/task/{thread}/stat").ok()?;
    let path = str::from_utf8(&path.get_ref()[..path.position() as usize]).ok()?;
    let _uncancellable = Uncancellable::begin();
    let file = Descriptor::open_unmarked(Path::new(path), OpenOptions::new().read(true)).ok()?;
    let read = Reader(file).read(&mut text).ok()?;
    // The state follows the thread's name, which is in brackets and may itself contain them.
    text.get(text[..read].iter().rposition(|&byte| byte == b')')? + 2).copied()
}

/// Whether the kernel itself gives this file. Some containers cover a few with files of their own.
pub fn is_genuine(path: &str) -> bool {
    statfs(path).is_ok_and(|info| info.filesystem_type() == PROC_SUPER_MAGIC)
}
