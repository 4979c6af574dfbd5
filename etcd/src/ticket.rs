//! One contender's lease and key, and the requests that act on them.
//!
//! Each write depends on that lease or key, so a request that arrives late does nothing.

use crate::clock::Moment;
use crate::gateway::{Client, Key, Reply, Watch};
use crate::line::{Ahead, Line, Listing, encode, single};
use crate::mark::{self, Mark, unchanged};
use crate::{Error, Result};
use serde_json::{Value, json};
use std::time::Duration;

#[derive(Clone)]
pub struct Ticket {
    line: Line,
    lease: u64,
    /// The time that its holder has to stop after a loss.
    grace: Duration,
    /// The revision that created the key, or 0 until that is known.
    pub revision: u64,
}

/// What came of an attempt to write the mark.
pub enum Marking {
    /// The mark names this ticket.
    Made,
    /// An earlier holder's mark is there, and was left as it is.
    Found(Mark),
    KeyGone,
}

impl Ticket {
    pub fn new(line: &Line, lease: u64, grace: Duration) -> Self {
        Self { line: line.clone(), lease, grace, revision: 0 }
    }

    /// False if the id is taken, even by an earlier try of this request.
    pub fn grant(&self, client: &mut Client, length: Duration, end: Moment) -> Result<bool> {
        let seconds = length.as_nanos().div_ceil(1_000_000_000) as u64;
        let request = json!({"ID": self.lease.to_string(), "TTL": seconds});
        let reply = unless("already exists", client.call("lease/grant", &request, end))?;
        Ok(reply.is_some_and(|reply| reply.ttl >= Some(seconds)))
    }

    /// Restarts the lease, and gives the time from which it surely runs. `None` if the key is gone.
    ///
    /// A renewal does not go through Raft, so a deposed etcd leader may accept one that its successor
    /// never hears of. A read does need the quorum. If one that follows is of the same term, any later
    /// leader takes over after it, and then starts every lease afresh.
    pub fn renew(&self, client: &mut Client, end: Moment) -> Result<Option<Moment>> {
        loop {
            let request = json!({"ID": self.lease.to_string()});
            let renewal = client.call("lease/keepalive", &request, end)?;
            let sent = client.sent;
            let read = client.call("kv/range", &self.key(), end)?;
            if !read.keys.iter().any(|key| self.is(key)) {
                return Ok(None);
            }
            if renewal.ttl > Some(0) && renewal.raft_term == read.raft_term {
                return Ok(Some(sent));
            }
            client.pause(end);
        }
    }

    /// Ends the lease, and with it the key.
    pub fn revoke(&self, client: &mut Client, end: Moment) -> Result<()> {
        let request = json!({"ID": self.lease.to_string()});
        unless("not found", client.call("lease/revoke", &request, end)).map(drop)
    }

    /// Creates the key at the back of the line, and starts to list who is ahead. `None` if the
    /// lease is gone.
    pub fn join(
        &mut self,
        client: &mut Client,
        value: &[u8],
        end: Moment,
    ) -> Result<Option<Ahead>> {
        let mut listing = Listing::new(&self.line);
        let [own, page] =
            [self.key(), listing.request()].map(|keys| json!({"request_range": keys}));
        let request = json!({
            "compare": [created(&self.name(), 0)],
            "success": [self.put(value), own, page],
            "failure": [own, page],
        });
        let reply = unless("not found", client.call("kv/txn", &request, end))?;
        let Some(mut reply) = reply.filter(|reply| !reply.keys.is_empty()) else { return Ok(None) };
        self.revision = reply.keys.remove(0).created;
        listing.add(reply);
        Ok(Some(Ahead::new(listing, self.revision)))
    }

    /// Writes the mark if there is none, or with `replace` in any case.
    pub fn mark(&self, client: &mut Client, replace: bool, end: Moment) -> Result<Marking> {
        let name = Mark::name(&self.line);
        let write = json!({"request_txn": {
            "compare": Vec::from_iter((!replace).then(|| created(&name, 0))),
            "success": [mark::put(&name, &Mark::value(self.lease, self.grace))],
            "failure": [{"request_range": single(&name)}],
        }});
        let mut reply = self.while_there(client, json!([write]), end)?;
        Ok(match reply.keys.pop().map(Mark::parse) {
            _ if !reply.succeeded => Marking::KeyGone,
            Some(mark) if mark.maker != Some(self.lease) => Marking::Found(mark),
            _ => Marking::Made,
        })
    }

    /// Deletes the key. If the mark is this ticket's, it is deleted too, or with `died` it is made
    /// to say that the holder has stopped.
    pub fn leave(&self, client: &mut Client, died: bool, end: Moment) -> Result<()> {
        let (name, own) = (Mark::name(&self.line), Mark::value(self.lease, self.grace));
        let change = match died {
            true => mark::put(&name, mark::STOPPED),
            false => json!({"request_delete_range": single(&name)}),
        };
        let unmark = json!({"request_txn": {
            "compare": [{"key": encode(&name), "target": "VALUE", "value": encode(own)}],
            "success": [change],
        }});
        let leave = json!({"request_delete_range": self.key()});
        self.while_there(client, json!([unmark, leave]), end).map(drop)
    }

    /// The key, unless it is gone.
    pub fn read(&self, client: &mut Client, end: Moment) -> Result<Option<Key>> {
        Ok(client.call("kv/range", &self.key(), end)?.keys.into_iter().find(|key| self.is(key)))
    }

    /// Changes the key's value. False if the key is gone.
    pub fn proclaim(&self, client: &mut Client, value: &[u8], end: Moment) -> Result<bool> {
        while let Some(key) = self.read(client, end)? {
            if key.value == value {
                return Ok(true);
            }
            // The comparison keeps a try that arrives late from undoing a later value.
            let request = json!({"compare": [unchanged(&key)], "success": [self.put(value)]});
            if client.call("kv/txn", &request, end)?.succeeded {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn watch(&self) -> Watch {
        Watch::new(self.key())
    }

    fn is(&self, key: &Key) -> bool {
        key.created == self.revision && key.name == self.name().as_bytes()
    }

    /// Runs the steps in one transaction, provided that the key still exists.
    fn while_there(&self, client: &mut Client, steps: Value, end: Moment) -> Result<Reply> {
        let request = json!({"compare": [created(&self.name(), self.revision)], "success": steps});
        client.call("kv/txn", &request, end)
    }

    fn put(&self, value: &[u8]) -> Value {
        let (key, lease) = (encode(self.name()), self.lease.to_string());
        json!({"request_put": {"key": key, "value": encode(value), "lease": lease}})
    }

    fn key(&self) -> Value {
        single(self.name())
    }

    fn name(&self) -> String {
        format!("{}/{:x}", self.line.name, self.lease)
    }
}

/// A comparison, which is for equality unless it says otherwise. A missing key was created at 0.
fn created(key: &str, revision: u64) -> Value {
    json!({"key": encode(key), "target": "CREATE", "create_revision": revision.to_string()})
}

/// Turns etcd's refusal "lease STATE" into `None`, and leaves other results as they are.
fn unless(state: &str, result: Result<Reply>) -> Result<Option<Reply>> {
    match result {
        Err(Error::Refused { reason, .. }) if reason.contains(&format!("lease {state}")) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}
