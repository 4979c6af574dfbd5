//! Asking the daemon for a core and a real-time priority.
//!
//! Each request is one connection and three lines of text; `docs/daemon.md` has the protocol.

use crate::sys::descriptor::above_stdio;
use crate::sys::scheduler::{Schedule, affinity, set_affinity};
use crate::{Error, Result};
use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr};
use nix::unistd::{Pid, gettid};
use std::cell::Cell;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::marker::PhantomData;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Where the daemon listens unless it is told otherwise.
pub const DEFAULT_SOCKET: &str = "/run/deltalock/control.sock";
/// How long the daemon may take over each line of a request, and of a release.
const TIMEOUT: Duration = Duration::from_secs(5);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);
const LONGEST_LINE: u64 = 8192;
const THIS_THREAD: Pid = Pid::from_raw(0);

thread_local! {
    /// Counts this thread's grants, so that one that was taken back cannot release a later one.
    static GRANTS: Cell<u64> = const { Cell::new(0) };
}

/// A request to `deltalock daemon` to run this thread on one core under `SCHED_FIFO`.
///
/// ```no_run
/// let pinned = deltalock::PinRequest::new().priority(10).pin()?;
/// println!("running on core {}", pinned.cpu());
/// drop(pinned); // back to the earlier policy and cores
/// # Ok::<(), deltalock::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct PinRequest {
    cpu: Option<usize>,
    priority: Option<u8>,
    socket: Option<PathBuf>,
}

impl PinRequest {
    /// A request for the core with the fewest grants, at the daemon's default priority.
    pub fn new() -> Self {
        Self::default()
    }

    /// Asks for this core, which must be among the daemon's `--cpus`.
    pub fn cpu(self, cpu: usize) -> Self {
        Self { cpu: Some(cpu), ..self }
    }

    /// Asks for this priority, from 1 to the daemon's `--max-priority`.
    pub fn priority(self, priority: u8) -> Self {
        Self { priority: Some(priority), ..self }
    }

    /// The daemon's socket. The default is `DELTALOCK_SOCKET`, else `/run/deltalock/control.sock`.
    pub fn socket(self, path: impl Into<PathBuf>) -> Self {
        Self { socket: Some(path.into()), ..self }
    }

    /// Pins the calling thread, or fails with [`Error::PinRefused`] or [`Error::NoDaemon`].
    pub fn pin(&self) -> Result<Pinned> {
        let from_environment =
            || std::env::var_os("DELTALOCK_SOCKET").filter(|path| !path.is_empty()).map(Into::into);
        let socket = self.socket.clone().or_else(from_environment).unwrap_or(DEFAULT_SOCKET.into());
        // The working directory may have changed by the time of the release.
        let socket = std::path::absolute(&socket).unwrap_or(socket);
        let (schedule, cores) = Schedule::of(THIS_THREAD)
            .and_then(|schedule| Ok((schedule, affinity(THIS_THREAD)?)))
            .map_err(Error::io("read this thread's scheduling to ask", &socket))?;

        let thread = gettid();
        let word = |number: Option<usize>| number.map_or("any".into(), |number| number.to_string());
        let (cpu, priority) = (word(self.cpu), word(self.priority.map(Into::into)));
        let answer = ask(&socket, &format!("pin {thread} {cpu} {priority}"), TIMEOUT)?;
        let granted = || {
            let (cpu, priority) = answer.strip_prefix("granted ")?.split_once(' ')?;
            Some((cpu.parse().ok()?, priority.parse().ok()?))
        };
        let (cpu, priority) = granted().ok_or_else(|| no_daemon(&socket, stranger()))?;
        GRANTS.set(GRANTS.get() + 1);
        let serial = GRANTS.get();
        Ok(Pinned { cpu, priority, socket, thread, serial, schedule, cores, local: PhantomData })
    }
}

/// This thread's core and priority. Dropping it restores what the thread had, even if the daemon
/// has gone. Children and new threads do not keep the grant.
///
/// ```no_run
/// let pinned = deltalock::PinRequest::new().pin()?;
/// while pinned.is_held() {
///     // Do one period's work, and then sleep.
/// }
/// # Ok::<(), deltalock::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "the grant ends when this is dropped"]
pub struct Pinned {
    cpu: usize,
    priority: u8,
    socket: PathBuf,
    thread: Pid,
    serial: u64,
    /// What the thread had before.
    schedule: Schedule,
    cores: Vec<usize>,
    local: PhantomData<*const ()>,
}

impl Pinned {
    /// The core that was granted.
    pub fn cpu(&self) -> usize {
        self.cpu
    }

    /// The `SCHED_FIFO` priority that was granted.
    pub fn priority(&self) -> u8 {
        self.priority
    }

    /// Asks the kernel whether the grant is still in force. The daemon takes it back from a thread
    /// that hogs or leaves its core, and when it shuts down.
    pub fn is_held(&self) -> bool {
        self.is_latest()
            && Schedule::of(THIS_THREAD).is_ok_and(|now| now.is_fifo_up_to(self.priority))
            && self.is_on_core()
    }

    /// False in a forked child too.
    fn is_latest(&self) -> bool {
        self.thread == gettid() && self.serial == GRANTS.get()
    }

    fn is_on_core(&self) -> bool {
        affinity(THIS_THREAD).is_ok_and(|cores| cores == [self.cpu])
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        if !self.is_latest() {
            return;
        }
        let _ = ask(&self.socket, &format!("release {}", self.thread), RELEASE_TIMEOUT);
        // Giving up needs no daemon, except that only privilege clears the reset-on-fork flag.
        if Schedule::of(THIS_THREAD).is_ok_and(|now| now.is_fifo_up_to(self.priority)) {
            let policy = self.schedule.policy | libc::SCHED_RESET_ON_FORK;
            let flagged = Schedule { policy, ..self.schedule };
            let _ = self.schedule.apply(THIS_THREAD).or_else(|_| flagged.apply(THIS_THREAD));
        }
        if self.is_on_core() {
            let _ = set_affinity(THIS_THREAD, &self.cores);
        }
    }
}

/// Sends one request, and returns any answer but a refusal.
fn ask(path: &Path, request: &str, timeout: Duration) -> Result<String> {
    let exchange = || {
        let stream = connect(path, timeout)?;
        let mut reader = BufReader::new(&stream);
        let greeting = read_line(&mut reader)?;
        let Some(nonce) = greeting.strip_prefix("deltalock 1 ") else {
            return if greeting.starts_with("refused ") { Ok(greeting) } else { Err(stranger()) };
        };
        let line = format!("{nonce} {request}\n");
        match socket::send(stream.as_raw_fd(), line.as_bytes(), MsgFlags::MSG_NOSIGNAL) {
            // A daemon that has hung up may have said why.
            Ok(_) | Err(Errno::EPIPE) => read_line(&mut reader),
            Err(errno) => Err(errno.into()),
        }
    };
    let answer = exchange().map_err(|error| no_daemon(path, error))?;
    match answer.strip_prefix("refused ") {
        Some(reason) => Err(Error::PinRefused { reason: reason.replace(char::is_control, " ") }),
        None => Ok(answer),
    }
}

/// Unlike `UnixStream::connect`, this gives up on a stopped daemon whose queue is full.
fn connect(path: &Path, timeout: Duration) -> io::Result<UnixStream> {
    let fd = above_stdio(|| {
        socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)
    })?;
    let stream = UnixStream::from(fd);
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    loop {
        match socket::connect(stream.as_raw_fd(), &UnixAddr::new(path)?) {
            Err(Errno::EINTR) => {}
            connected => return Ok(connected.map(|()| stream)?),
        }
    }
}

fn read_line(reader: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    reader.take(LONGEST_LINE).read_until(b'\n', &mut line)?;
    match line.pop() {
        Some(b'\n') => String::from_utf8(line).map_err(|_| stranger()),
        Some(_) => Err(stranger()),
        None => Err(io::Error::new(ErrorKind::UnexpectedEof, "it hung up")),
    }
}

fn stranger() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "what listens there speaks another protocol")
}

fn no_daemon(socket: &Path, source: io::Error) -> Error {
    let source = match source.kind() {
        ErrorKind::WouldBlock => io::Error::new(ErrorKind::TimedOut, "it does not answer"),
        _ => source,
    };
    Error::NoDaemon { socket: socket.to_owned(), source }
}
