//! One connection to one member. Every step ends at a deadline, or when the job is stopped.

use super::endpoint::Endpoint;
use super::response::Response;
use super::tls::Tls;
use crate::Wait;
use crate::clock::Moment;
use crate::job::{Job, Stop, above_stdio};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, SockaddrStorage, connect, socket};
use rustls::ClientConnection;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd};

#[derive(Clone, Copy)]
pub struct Limit<'a> {
    pub end: Moment,
    pub stop: &'a Stop,
}

pub struct Connection {
    tcp: TcpStream,
    tls: Option<Box<ClientConnection>>,
    authority: String,
    /// The process that opened it, and the socket's inode.
    identity: (u32, u64),
    /// The response to the latest request.
    pub response: Response,
}

impl Connection {
    pub fn open(endpoint: &Endpoint, tls: Option<&Tls>, limit: Limit<'_>) -> io::Result<Self> {
        let tls = tls.filter(|_| endpoint.secure).map(|tls| {
            let name = endpoint.host.clone().try_into().map_err(io::Error::other)?;
            ClientConnection::new(tls.config(), name).map(Box::new).map_err(io::Error::other)
        });
        let addresses = resolve(endpoint, limit)?;
        let mut tcp = Err(ErrorKind::AddrNotAvailable.into());
        for (tried, &address) in addresses.iter().enumerate() {
            let share = limit.end.left() / (addresses.len() - tried) as u32;
            tcp = tcp.or_else(|_| dial(address, Limit { end: Moment::after(share), ..limit }));
        }
        let (authority, response) = (endpoint.authority(), Response::default());
        let tcp = tcp?;
        Ok(Self { identity: identify(&tcp)?, tcp, tls: tls.transpose()?, authority, response })
    }

    /// False in a forked child, and if the program has closed the descriptor meanwhile.
    pub fn is_ours(&self) -> bool {
        identify(&self.tcp).is_ok_and(|identity| identity == self.identity)
    }

    pub fn send(&mut self, path: &str, token: &str, body: &str, limit: Limit) -> io::Result<()> {
        let login =
            if token.is_empty() { String::new() } else { format!("Authorization: {token}\r\n") };
        // With `hasleader`, a member that is cut off says so rather than keep the request waiting.
        let request = format!(
            "POST /v3/{path} HTTP/1.1\r\nHost: {}\r\nContent-Type: application/json\r\n\
             Grpc-Metadata-Hasleader: true\r\n{login}Content-Length: {}\r\n\r\n{body}",
            self.authority,
            body.len()
        );
        self.response = Response::default();
        let mut socket = Socket { tcp: &self.tcp, limit };
        let Some(tls) = &mut self.tls else { return socket.write_all(request.as_bytes()) };
        let mut stream = rustls::Stream::new(&mut **tls, &mut socket);
        stream.write_all(request.as_bytes()).and_then(|()| stream.flush())
    }

    /// Waits for the next message of the response. After a timeout it can be called again.
    pub fn receive(&mut self, limit: Limit<'_>) -> io::Result<Vec<u8>> {
        loop {
            match self.response.next_message() {
                Some(message) => return Ok(message),
                None if self.response.is_complete() => return Ok(Vec::new()),
                None => self.read(limit)?,
            }
        }
    }

    /// Reads the rest of the response, so that another request can follow.
    pub fn drain(&mut self, limit: Limit<'_>) -> io::Result<()> {
        while !self.response.is_complete() {
            self.read(limit)?;
        }
        Ok(())
    }

    fn read(&mut self, limit: Limit<'_>) -> io::Result<()> {
        let (mut socket, mut buffer) = (Socket { tcp: &self.tcp, limit }, [0; 8192]);
        let count = match &mut self.tls {
            Some(tls) => rustls::Stream::new(&mut **tls, &mut socket).read(&mut buffer)?,
            None => socket.read(&mut buffer)?,
        };
        if count == 0 {
            let hint = if self.tls.is_some() { "" } else { "; if it serves TLS, use https://" };
            return Err(io::Error::other(format!("it closed the connection{hint}")));
        }
        self.response.feed(&buffer[..count])
    }
}

impl Drop for Connection {
    /// Closing is not enough, since a forked child may have a copy of the descriptor.
    fn drop(&mut self) {
        let _ = self.tcp.shutdown(Shutdown::Both);
    }
}

fn identify(tcp: &TcpStream) -> io::Result<(u32, u64)> {
    Ok((std::process::id(), nix::sys::stat::fstat(tcp)?.st_ino))
}

/// The resolver takes no deadline, so it gets a thread of its own.
fn resolve(endpoint: &Endpoint, limit: Limit<'_>) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = endpoint.host.parse() {
        return Ok(vec![SocketAddr::new(address, endpoint.port)]);
    }
    let name = (endpoint.host.clone(), endpoint.port);
    let stopped = || limit.stop.is_raised();
    Job::start(move |_| Ok(name.to_socket_addrs().map(Iterator::collect)))
        .and_then(|job| job.wait(Wait::timeout(limit.end.left()).unless(&stopped)))
        .map_err(io::Error::other)?
        .unwrap_or_else(|| Err(ErrorKind::TimedOut.into()))
}

fn dial(address: SocketAddr, limit: Limit<'_>) -> io::Result<TcpStream> {
    let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let tcp = TcpStream::from(above_stdio(socket(family, SockType::Stream, flags, None)?)?);
    tcp.set_nodelay(true)?;
    match connect(tcp.as_raw_fd(), &SockaddrStorage::from(address)) {
        Ok(()) | Err(Errno::EINPROGRESS) => {}
        Err(errno) => return Err(errno.into()),
    }
    limit.stop.poll(Some(PollFd::new(tcp.as_fd(), PollFlags::POLLOUT)), limit.end)?;
    tcp.take_error()?.map_or(Ok(tcp), Err)
}

/// Reads and writes within a limit. It has no vectored write, since std's can raise SIGPIPE.
struct Socket<'a> {
    tcp: &'a TcpStream,
    limit: Limit<'a>,
}

impl Socket<'_> {
    fn when(
        &self,
        ready: PollFlags,
        mut transfer: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> io::Result<usize> {
        loop {
            self.limit.stop.poll(Some(PollFd::new(self.tcp.as_fd(), ready)), self.limit.end)?;
            match transfer(self.tcp) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
    }
}

impl Read for Socket<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.when(PollFlags::POLLIN, |mut tcp| tcp.read(buffer))
    }
}

impl Write for Socket<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.when(PollFlags::POLLOUT, |mut tcp| tcp.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
