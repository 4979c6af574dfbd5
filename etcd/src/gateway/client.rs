//! Requests to whichever member serves them, with logging in and failover.
//!
//! A request that seems to have failed may yet be carried out, even after later ones. Each must be
//! harmless when repeated or late.

use super::connection::{Connection, Limit};
use super::endpoint::Endpoint;
use super::reply::{self, Fault, Reply};
use crate::clock::Moment;
use crate::job::Stop;
use crate::{Error, Result};
use rustls::ClientConfig;
use serde_json::{Value, json};
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, mem};

/// One member gets a third of the time that is left, so that a silent one cannot use it all, but
/// at least this.
const SHORTEST_TRY: Duration = Duration::from_millis(400);
/// The rest after every member has failed, and between looks where a watch cannot be had.
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Login {
    pub user: String,
    pub password: String,
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").finish_non_exhaustive()
    }
}

/// What a process's clients of one cluster share.
pub struct Members {
    pub endpoints: Vec<Endpoint>,
    tls: Option<Arc<ClientConfig>>,
    login: Option<Login>,
    /// Relaxed: it guards no data.
    answered: AtomicBool,
    /// What the latest client left. It is only ever tried, since a fork may have left it locked.
    spare: Mutex<Link>,
}

#[derive(Default)]
struct Link {
    /// The index of the endpoint in use.
    member: usize,
    /// Empty if the cluster needs none.
    token: Option<String>,
    connection: Option<Connection>,
}

impl Link {
    /// A connection that is no longer ours is neither used nor closed.
    fn take_connection(&mut self) -> Option<Connection> {
        mem::forget(self.connection.take_if(|connection| !connection.is_ours()));
        self.connection.take()
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.take_connection();
    }
}

impl Members {
    pub fn new(
        endpoints: Vec<Endpoint>,
        tls: Option<Arc<ClientConfig>>,
        login: Option<Login>,
    ) -> Self {
        Self { endpoints, tls, login, answered: false.into(), spare: Mutex::default() }
    }

    /// Whether any request has succeeded. Until then, a failure is likely a wrong setting.
    pub fn have_answered(&self) -> bool {
        self.answered.load(Relaxed)
    }
}

/// One thread's way to the cluster.
pub struct Client {
    members: Arc<Members>,
    link: Link,
    pub stop: Stop,
    /// Rises with each failure.
    pub(super) failures: u64,
    /// When the latest try began.
    pub sent: Moment,
}

enum Failure {
    Io(io::Error),
    Etcd(Fault),
}

impl Client {
    pub fn new(members: &Arc<Members>, stop: Stop) -> Self {
        let link = members.spare.try_lock().map_or(Link::default(), |mut spare| Link {
            member: spare.member,
            token: spare.token.clone(),
            connection: spare.take_connection(),
        });
        Self { members: members.clone(), link, stop, failures: 0, sent: Moment::PAST }
    }

    /// Tries the members in turn until one serves or refuses the request, or `end` or the stop comes.
    pub fn call(&mut self, path: &str, body: &Value, end: Moment) -> Result<Reply> {
        let (members, body) = (self.members.clone(), body.to_string());
        let mut reasons = vec![None; members.endpoints.len()];
        let mut hopeful = false;
        loop {
            for _ in &members.endpoints {
                if end.has_come() || self.stop.is_raised() {
                    return Err(self.unreachable(reasons));
                }
                let share = Moment::after((end.left() / 3).max(SHORTEST_TRY));
                let reason = match self.ask_member(path, &body, share.min(end)) {
                    Ok(reply) => {
                        members.answered.store(true, Relaxed);
                        return Ok(reply);
                    }
                    // Being stopped says nothing against the member.
                    Err(_) if self.stop.is_raised() => return Err(self.unreachable(reasons)),
                    Err(Failure::Etcd(Fault::Token(reason))) if members.login.is_some() => reason,
                    Err(Failure::Etcd(Fault::Refused(reason) | Fault::Token(reason))) => {
                        let endpoint = members.endpoints[self.link.member].to_string();
                        return Err(Error::Refused { endpoint, reason });
                    }
                    Err(Failure::Etcd(Fault::Passing(reason))) => {
                        hopeful |= reason.starts_with("etcdserver:");
                        reason
                    }
                    Err(Failure::Io(error)) => {
                        hopeful |= error.kind() == ErrorKind::TimedOut;
                        error.to_string().escape_debug().to_string()
                    }
                };
                reasons[self.link.member] = Some(reason);
                self.failures += 1;
                self.link.connection = None;
                self.link.member = (self.link.member + 1) % members.endpoints.len();
            }
            if !hopeful && !members.have_answered() {
                return Err(self.unreachable(reasons));
            }
            self.pause(end);
        }
    }

    pub fn pause(&self, end: Moment) {
        self.stop.sleep(Moment::after(PAUSE).min(end));
    }

    fn unreachable(&self, reasons: Vec<Option<String>>) -> Error {
        let reasons = self.members.endpoints.iter().zip(reasons).map(|(endpoint, reason)| {
            format!("{endpoint}: {}", reason.as_deref().unwrap_or("no time was left to try it"))
        });
        Error::Unreachable { detail: reasons.collect::<Vec<_>>().join("; ") }
    }

    /// A connection or a token that was kept from earlier may have gone stale, and is replaced once.
    fn ask_member(&mut self, path: &str, body: &str, end: Moment) -> Result<Reply, Failure> {
        let (mut old_connection, mut old_token) = (self.link.connection.is_some(), true);
        loop {
            self.sent = Moment::now();
            match self.log_in(end).and_then(|()| self.exchange(path, body, end)) {
                Err(Failure::Io(_)) if mem::take(&mut old_connection) => self.failures += 1,
                Err(Failure::Etcd(Fault::Token(_))) if mem::take(&mut old_token) => {
                    self.link.token = None;
                }
                result => return result,
            }
        }
    }

    fn log_in(&mut self, end: Moment) -> Result<(), Failure> {
        let (None, Some(login)) = (&self.link.token, &self.members.login) else { return Ok(()) };
        let body = json!({"name": login.user, "password": login.password}).to_string();
        self.link.token = Some(match self.exchange("auth/authenticate", &body, end) {
            Err(Failure::Etcd(Fault::Refused(reason))) if reason.contains("not enabled") => {
                String::new()
            }
            reply => reply?.token,
        });
        Ok(())
    }

    fn exchange(&mut self, path: &str, body: &str, end: Moment) -> Result<Reply, Failure> {
        let kept = self.link.connection.take();
        let (mut connection, message) = self.begin(kept, path, body, end).map_err(Failure::Io)?;
        let reply = reply::parse(connection.response.status, &message);
        if connection.drain(Limit { end, stop: &self.stop }).is_ok() {
            self.link.connection = Some(connection);
        }
        reply.map_err(Failure::Etcd)
    }

    /// Sends a request, and receives the first message.
    pub(super) fn begin(
        &self,
        kept: Option<Connection>,
        path: &str,
        body: &str,
        end: Moment,
    ) -> io::Result<(Connection, Vec<u8>)> {
        let (limit, members) = (Limit { end, stop: &self.stop }, &self.members);
        let mut connection = match kept {
            Some(connection) => connection,
            None => {
                Connection::open(&members.endpoints[self.link.member], members.tls.as_ref(), limit)?
            }
        };
        connection.send(path, self.link.token.as_deref().unwrap_or_default(), body, limit)?;
        let message = connection.receive(limit)?;
        Ok((connection, message))
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if let Ok(mut spare) = self.members.spare.try_lock() {
            mem::swap(&mut *spare, &mut self.link);
        }
    }
}
