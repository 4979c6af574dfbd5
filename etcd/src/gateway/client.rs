//! Requests to whichever member serves them, with logging in and failover.
//!
//! A request that seems to have failed may yet be carried out, even after later ones. Each must be
//! harmless when repeated or late.

use super::connection::{Connection, Limit};
use super::endpoint::Endpoint;
use super::identity::Identity;
use super::reply::{self, Fault, Reply};
use super::tls::{self, Tls};
use crate::clock::Moment;
use crate::job::Stop;
use crate::{Error, Result};
use serde_json::{Value, json};
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, mem};

/// The time that is left is divided by the number of endpoints, up to this many, so that a silent
/// member cannot use it all.
const MOST_SHARES: usize = 3;
/// A member gets at least this long, however small its share.
const SHORTEST_TRY: Duration = Duration::from_millis(400);
/// The rest after every member has failed, and between looks where a watch cannot be had.
const PAUSE: Duration = Duration::from_millis(100);
/// How long a member gets to name its cluster. One that misses this is checked when it is first used.
const SURVEY: Duration = Duration::from_millis(250);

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
    tls: Option<Tls>,
    login: Option<Login>,
    identity: Identity,
    /// Whether any request has succeeded. Relaxed: it guards no data.
    answered: AtomicBool,
    /// Whether an outage was reported after the latest success. Relaxed, for the same reason.
    in_outage: AtomicBool,
    /// The link that the latest client left for the next. Nobody waits for this mutex, since a fork
    /// may have left it locked.
    spare: Mutex<Link>,
}

#[derive(Default)]
struct Link {
    /// The index of the endpoint in use.
    member: usize,
    /// The login's token. It is `None` before logging in, and empty if the cluster needs none.
    token: Option<String>,
    connection: Option<Connection>,
}

impl Link {
    /// Takes the kept connection. One that was inherited by a fork, or whose descriptor the program
    /// has reused, is leaked instead, because closing it would harm its real owner.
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
    pub fn new(endpoints: Vec<Endpoint>, tls: Option<Tls>, login: Option<Login>) -> Self {
        let (identity, spare) = (Identity::new(endpoints.len()), Mutex::default());
        let (answered, in_outage) = (false.into(), false.into());
        Self { endpoints, tls, login, identity, answered, in_outage, spare }
    }

    /// Notes an outage, and says whether it is a new one.
    pub fn begin_outage(&self) -> bool {
        !self.in_outage.swap(true, Relaxed)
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
        let count = members.endpoints.len();
        if members.identity.needs_survey() {
            self.survey(end).inspect_err(|_| members.identity.forget())?;
        }
        // Why each member failed, and whether that was over a certificate.
        let (mut reasons, mut distrust) = (vec![None; count], vec![false; count]);
        // Whether any failure was of a kind that a wrong setting does not cause.
        let mut hopeful = false;
        for tries in 1.. {
            if end.has_come() || self.stop.is_raised() {
                break;
            }
            let (member, share) = (self.link.member, end.left() / count.min(MOST_SHARES) as u32);
            let endpoint = || members.endpoints[member].to_string();
            let limit = Moment::after(share.max(SHORTEST_TRY)).min(end);
            let reason = match self.ask_member(path, &body, limit) {
                Ok(reply) => return self.accept(reply),
                // Being stopped says nothing against the member.
                Err(_) if self.stop.is_raised() => break,
                Err(Failure::Etcd(Fault::Token(reason))) if members.login.is_some() => reason,
                Err(Failure::Etcd(Fault::Refused(reason) | Fault::Token(reason))) => {
                    return Err(Error::Refused { endpoint: endpoint(), reason });
                }
                Err(Failure::Etcd(Fault::NoSpace)) => {
                    return Err(Error::NoSpace { endpoint: endpoint() });
                }
                Err(Failure::Etcd(Fault::Passing(reason))) => {
                    hopeful |= reason.starts_with("etcdserver:");
                    reason
                }
                Err(Failure::Io(error)) => {
                    hopeful |= error.kind() == ErrorKind::TimedOut;
                    let explained = tls::explain(&error);
                    distrust[member] |= explained.is_some();
                    explained.unwrap_or_else(|| error.to_string().escape_debug().to_string())
                }
            };
            // A last try that `end` cut short says less than the one before it.
            if reasons[member].is_none() || !end.has_come() {
                reasons[member] = Some(reason);
            }
            self.move_on();
            if tries % count == 0 {
                if !hopeful && !members.have_answered() {
                    break;
                }
                self.pause(end);
            }
        }
        // Waiting does not mend certificates that were read again and failed at every endpoint.
        if members.have_answered() && end.has_come() && !distrust.contains(&false) {
            let (endpoint, reason) = (members.endpoints[0].to_string(), reasons.swap_remove(0));
            return Err(Error::Refused { endpoint, reason: reason.unwrap_or_default() });
        }
        Err(self.unreachable(reasons))
    }

    /// Passes a reply on, unless it comes from another cluster.
    fn accept(&mut self, reply: Reply) -> Result<Reply> {
        let Members { identity, endpoints, answered, in_outage, .. } = &*self.members;
        if let Err(error) = identity.check(endpoints, self.link.member, reply.cluster) {
            self.move_on();
            return Err(error);
        }
        answered.store(true, Relaxed);
        in_outage.store(false, Relaxed);
        Ok(reply)
    }

    fn move_on(&mut self) {
        self.failures += 1;
        self.link.connection = None;
        self.link.member = (self.link.member + 1) % self.members.endpoints.len();
    }

    /// Asks every endpoint which cluster it belongs to, in at most half of the time until `end`.
    fn survey(&mut self, end: Moment) -> Result<()> {
        let Members { identity, endpoints, tls, .. } = &*self.members;
        let share = SURVEY.min(end.left() / 2 / endpoints.len() as u32);
        for (member, endpoint) in endpoints.iter().enumerate() {
            let limit = Limit { end: Moment::after(share), stop: &self.stop };
            let ask = || {
                let mut connection = Connection::open(endpoint, tls.as_ref(), limit).ok()?;
                connection.send("cluster/member/list", "", "{}", limit).ok()?;
                let message = connection.receive(limit).ok()?;
                reply::parse(connection.response.status, &message).ok()
            };
            identity.check(endpoints, member, ask().map_or(0, |reply| reply.cluster))?;
        }
        Ok(())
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
                Err(Failure::Io(error)) => {
                    // The member may have been restored from a snapshot. It would then keep every
                    // request waiting whose token is from a later point in its history.
                    self.link.token = None;
                    if !mem::take(&mut old_connection) || end.has_come() {
                        return Err(Failure::Io(error));
                    }
                    self.failures += 1;
                }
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
