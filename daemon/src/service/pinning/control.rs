//! Connections to the control socket, none of which is ever waited for.
//!
//! A caller's process id is only a number, and the process that connected may be gone by the time
//! it is looked up. So the daemon first takes hold of whoever has the number, then sends a nonce,
//! and requires the kernel to stamp the reply with the same number. If the process that it holds
//! still exists after that, it had the number all along, and is the sender.

use super::Refusal;
use super::access::Access;
use super::request::{self, Request};
use super::socket::Socket;
use super::task::Task;
use nix::errno::Errno;
use nix::sys::socket::{self, ControlMessageOwned, MsgFlags, UnixCredentials, sockopt};
use std::hash::{BuildHasher, RandomState};
use std::io::{ErrorKind, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};
use tracing::{debug, info};

const MOST_CONNECTIONS: usize = 128;
/// The most connections to accept in one turn of the daemon's loop.
const BATCH: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);
/// How many refusals a minute are logged above the debug level.
const LOGGED_REFUSALS: u32 = 20;

struct Connection {
    stream: UnixStream,
    peer: UnixCredentials,
    process: Task,
    nonce: String,
    received: Vec<u8>,
    deadline: Instant,
}

/// A well-formed request from an allowed process.
pub struct Call {
    pub request: Request,
    connection: Connection,
}

impl Call {
    /// The caller's own thread of this id.
    pub fn thread(&self, id: u32) -> Result<Task, Refusal> {
        self.connection.process.sibling(id).ok_or_else(|| {
            format!(
                "thread {id} is not one of the caller's; a process can pin only its own threads"
            )
        })
    }
}

pub struct Control {
    socket: Socket,
    access: Access,
    /// Oldest first.
    connections: Vec<Connection>,
    /// When the current minute began, and the refusals in it.
    refusals: (Instant, u32),
}

impl Control {
    pub fn new(socket: Socket, access: Access) -> Self {
        Self { socket, access, connections: Vec::new(), refusals: (Instant::now(), 0) }
    }

    pub fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let streams = self.connections.iter().map(|connection| connection.stream.as_fd());
        streams.chain([self.socket.listener.as_fd()])
    }

    pub fn due(&self) -> Option<Instant> {
        self.connections.first().map(|connection| connection.deadline)
    }

    /// The requests that are complete, and whether there was any traffic.
    pub fn receive(&mut self, now: Instant) -> (Vec<Call>, bool) {
        let (mut calls, mut traffic) = (Vec::new(), !self.connections.is_empty());
        for mut connection in std::mem::take(&mut self.connections) {
            match connection.read() {
                Ok(Some(request)) => calls.push(Call { request, connection }),
                Ok(None) if now < connection.deadline => self.connections.push(connection),
                Ok(None) => {
                    self.refuse(&connection.stream, "the request came too slowly; try again")
                }
                Err(refusal) => self.refuse(&connection.stream, &refusal),
            }
        }
        for _ in 0..BATCH {
            match self.socket.listener.accept() {
                Ok((stream, _)) => self.greet(stream, now),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => debug!("cannot accept a connection: {error}"),
            }
            traffic = true;
        }
        (calls, traffic)
    }

    /// Sends the answer, and returns false if the caller has hung up.
    pub fn answer(&mut self, call: &Call, answer: &Result<String, Refusal>) -> bool {
        match answer {
            Ok(line) => send(&call.connection.stream, line),
            Err(refusal) => {
                self.refuse(&call.connection.stream, refusal);
                true
            }
        }
    }

    fn greet(&mut self, stream: UnixStream, now: Instant) {
        let Ok(peer) = socket::getsockopt(&stream, sockopt::PeerCredentials) else { return };
        let process = self.access.check(&stream, &peer).and_then(|()| {
            Task::open(peer.pid() as u32, peer.pid() as u32).ok_or_else(|| {
                "it cannot see the caller in /proc; run it in the host's PID namespace, and let it \
                 past hidepid"
                    .into()
            })
        });
        let process = match process {
            Ok(process) => process,
            Err(refusal) => return self.refuse(&stream, &refusal),
        };
        // The caller must not be able to guess the nonce. Each `RandomState` has a secret key of its
        // own, so even its hash of nothing is unpredictable.
        let nonce = format!("{:016x}", RandomState::new().hash_one(()));
        if send(&stream, &format!("deltalock 1 {nonce}")) {
            let (received, deadline) = (Vec::new(), now + PATIENCE);
            self.connections.push(Connection { stream, peer, process, nonce, received, deadline });
            self.make_room();
        }
    }

    /// Drops the oldest connection of the process that has the most.
    fn make_room(&mut self) {
        if self.connections.len() <= MOST_CONNECTIONS {
            return;
        }
        let mut counts = std::collections::HashMap::<_, usize>::new();
        self.connections.iter().for_each(|c| *counts.entry(c.peer.pid()).or_default() += 1);
        let crowd = |&index: &usize| counts[&self.connections[index].peer.pid()];
        if let Some(index) = (0..self.connections.len()).rev().max_by_key(crowd) {
            let connection = self.connections.remove(index);
            self.refuse(&connection.stream, "too many requests are unfinished; try again");
        }
    }

    fn refuse(&mut self, stream: &UnixStream, refusal: &str) {
        send(stream, &format!("refused {refusal}"));
        if self.refusals.0.elapsed() >= Duration::from_secs(60) {
            self.refusals = (Instant::now(), 0);
        }
        self.refusals.1 = self.refusals.1.saturating_add(1);
        let Ok(peer) = socket::getsockopt(stream, sockopt::PeerCredentials) else { return };
        let message = format!("refused process {} of user {}: {refusal}", peer.pid(), peer.uid());
        match self.refusals.1 {
            ..LOGGED_REFUSALS => info!("{message}"),
            LOGGED_REFUSALS => info!("{message} (more refusals this minute need --log debug)"),
            _ => debug!("{message}"),
        }
    }
}

impl Connection {
    /// Reads what has arrived, and returns the request once its line is complete.
    fn read(&mut self) -> Result<Option<Request>, Refusal> {
        let mut bytes = [0; request::LONGEST];
        let mut buffers = [IoSliceMut::new(&mut bytes[self.received.len()..])];
        // With room for the credentials alone, the kernel discards any descriptors that are sent.
        let mut space = nix::cmsg_space!(UnixCredentials);
        let (fd, flags) = (self.stream.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        let message = match socket::recvmsg::<()>(fd, &mut buffers, Some(&mut space), flags) {
            Ok(message) if message.bytes > 0 => message,
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(None),
            _ => return Err("the request is incomplete".into()),
        };
        match message.cmsgs().map_err(|_| "the request carries descriptors")?.next() {
            Some(ControlMessageOwned::ScmCredentials(sender))
                if sender.pid() == self.peer.pid() => {}
            _ => return Err("the request is not from the process that connected".into()),
        }
        let (start, len) = (self.received.len(), message.bytes);
        self.received.extend(&bytes[start..start + len]);
        match self.received.iter().position(|&byte| byte == b'\n') {
            Some(end) => Request::parse(&self.received[..end], &self.nonce).map(Some),
            None if self.received.len() < request::LONGEST => Ok(None),
            None => Err(format!("the request is longer than {} bytes", request::LONGEST)),
        }
    }
}

/// Sends a line without waiting. A connection gets only two short ones, so its buffer is never full.
fn send(stream: &UnixStream, line: &str) -> bool {
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
    socket::send(stream.as_raw_fd(), format!("{line}\n").as_bytes(), flags).is_ok()
}
