//! A small HTTP/1 server: one thread, one request per connection, and a bound on everything that a
//! client can take. No socket is ever waited for alone, so a stalled client delays no other.

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// With more connections than this, the oldest is closed.
const MOST_CONNECTIONS: usize = 64;
const LONGEST_REQUEST: usize = 8192;
/// Beyond this many bytes of unsent responses, the oldest are given up.
const MOST_UNSENT: usize = 2 << 20;
/// The time allowed for a request and its response together. It is also Prometheus's default scrape timeout.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// The pause after an error such as a lack of descriptors. Trying again at once would only spin.
const BACK_OFF: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Response {
    /// The code and its phrase.
    pub status: &'static str,
    pub content_type: &'static str,
    pub body: Rc<String>,
}

impl Response {
    pub fn text(status: &'static str, body: impl Into<String>) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: Rc::new(body.into()) }
    }
}

/// Serves a non-blocking listener for good. `answer` gets the path of each GET or HEAD, and is
/// asked once for all requests of a path that are ready together.
pub fn run(listener: &TcpListener, patience: Duration, answer: impl Fn(&str) -> Response) -> ! {
    let mut connections = VecDeque::<Connection>::new();
    loop {
        wait(listener, &connections);
        // Only a few are accepted in each round, so that even in a flood a connection is served for
        // several rounds before it is the oldest and is closed.
        for _ in 0..MOST_CONNECTIONS / 8 {
            match listener.accept() {
                Ok((stream, _)) => connections.extend(Connection::new(stream, patience)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(_) => {
                    std::thread::sleep(BACK_OFF);
                    break;
                }
            }
        }
        connections.drain(..connections.len().saturating_sub(MOST_CONNECTIONS));

        let mut answered: Vec<(String, Response)> = Vec::new();
        let mut answer_once = |path: &str| {
            if let Some((_, response)) = answered.iter().find(|(known, _)| known == path) {
                return response.clone();
            }
            let response = answer(path);
            answered.push((path.to_owned(), response.clone()));
            response
        };
        let now = Instant::now();
        connections.retain_mut(|connection| {
            now < connection.deadline
                && connection.advance(&mut answer_once).is_err_and(|error| {
                    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
                })
        });
        shed(&mut connections);
    }
}

/// Sleeps until a socket is ready or the oldest connection is due to end.
fn wait(listener: &TcpListener, connections: &VecDeque<Connection>) {
    let mut fds = vec![PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
    fds.extend(connections.iter().map(|connection| {
        let events = match connection.stage {
            Stage::Writing { .. } => PollFlags::POLLOUT,
            Stage::Reading(_) | Stage::Closing(_) => PollFlags::POLLIN,
        };
        PollFd::new(connection.stream.as_fd(), events)
    }));
    let timeout = connections.front().map_or(PollTimeout::NONE, |oldest| {
        let left = oldest.deadline.saturating_duration_since(Instant::now());
        (left + Duration::from_millis(1)).try_into().unwrap_or(PollTimeout::MAX)
    });
    if poll(&mut fds, timeout).is_err() {
        std::thread::sleep(BACK_OFF);
    }
}

/// Drops the slow readers whose responses take too much memory, but never the newest.
fn shed(connections: &mut VecDeque<Connection>) {
    let mut kept: Vec<Rc<String>> = Vec::new();
    for index in (0..connections.len()).rev() {
        let Stage::Writing { body, .. } = &connections[index].stage else { continue };
        let unsent = kept.iter().map(|body| body.len()).sum::<usize>() + body.len();
        if kept.iter().any(|known| Rc::ptr_eq(known, body)) {
            continue;
        }
        if kept.is_empty() || unsent <= MOST_UNSENT {
            kept.push(body.clone());
        } else {
            connections.remove(index);
        }
    }
}

struct Connection {
    stream: TcpStream,
    deadline: Instant,
    stage: Stage,
}

enum Stage {
    Reading(Vec<u8>),
    Writing {
        head: String,
        body: Rc<String>,
        sent: usize,
    },
    /// Discards up to this much more input, since closing with any unread would reset the
    /// connection and could destroy the response.
    Closing(usize),
}

impl Connection {
    fn new(stream: TcpStream, patience: Duration) -> Option<Self> {
        stream.set_nonblocking(true).and_then(|()| stream.set_nodelay(true)).ok()?;
        Some(Self {
            stream,
            deadline: Instant::now() + patience,
            stage: Stage::Reading(Vec::new()),
        })
    }

    /// Goes on until the exchange is over, or until an error such as that the socket would block.
    fn advance(&mut self, answer: &mut impl FnMut(&str) -> Response) -> io::Result<()> {
        let mut buffer = [0; 2048];
        loop {
            match &mut self.stage {
                Stage::Reading(request) => {
                    let len = self.stream.read(&mut buffer)?;
                    if len == 0 {
                        return Ok(());
                    }
                    request.extend(&buffer[..len]);
                    request.truncate(LONGEST_REQUEST);
                    if let Some(response) = respond(request, answer) {
                        self.stage = writing(response, request.starts_with(b"HEAD "));
                    }
                }
                Stage::Writing { head, body, sent } => {
                    let rest = match sent.checked_sub(head.len()) {
                        None => &head.as_bytes()[*sent..],
                        Some(offset) => &body.as_bytes()[offset..],
                    };
                    if rest.is_empty() {
                        self.stream.shutdown(Shutdown::Write)?;
                        self.stage = Stage::Closing(8 * LONGEST_REQUEST);
                    } else {
                        *sent += self.stream.write(rest)?;
                    }
                }
                Stage::Closing(left) => match self.stream.read(&mut buffer)? {
                    len if len == 0 || len > *left => return Ok(()),
                    len => *left -= len,
                },
            }
        }
    }
}

/// The response to the bytes received so far, or `None` while the request is incomplete.
pub fn respond(bytes: &[u8], answer: &mut impl FnMut(&str) -> Response) -> Option<Response> {
    let refuse = |status| Some(Response::text(status, format!("{status}\n")));
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(bytes) {
        Ok(httparse::Status::Complete(_)) if matches!(request.method, Some("GET" | "HEAD")) => {
            let target = request.path.unwrap_or_default();
            let absolute = target.strip_prefix("http://");
            let target = absolute.and_then(|rest| rest.get(rest.find('/')?..)).unwrap_or(target);
            Some(answer(target.split_once('?').map_or(target, |(path, _)| path)))
        }
        Ok(httparse::Status::Complete(_)) => refuse("405 Method Not Allowed"),
        Ok(httparse::Status::Partial) if bytes.len() < LONGEST_REQUEST => None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            refuse("431 Request Header Fields Too Large")
        }
        Err(_) => refuse("400 Bad Request"),
    }
}

fn writing(Response { status, content_type, body }: Response, head_only: bool) -> Stage {
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nCache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n\
         Connection: close\r\n\r\n",
        body.len()
    );
    Stage::Writing { head, body: if head_only { Rc::default() } else { body }, sent: 0 }
}

#[cfg(test)]
mod tests;
