//! The keys of a lock or an election, and the requests that act on them.
//!
//! | Key | Lease | Meaning |
//! |---|---|---|
//! | `NAME/LEASE`, in hexadecimal | the contender's | A contender. The one created first holds, as in etcd's own recipe. |
//! | `NAME.deltalock-holder` | none | The *mark*: a holder has entered, and none has left in good order since. |
//!
//! The mark lies outside `NAME/`, where etcdctl would take it for a holder. Its value is the key that
//! made it. Each write depends on the contender's lease or key, so a late one does nothing.

use crate::clock::Moment;
use crate::gateway::{Client, Key, Reply, Watch};
use crate::{Error, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use std::time::Duration;

/// Those who contend for a name.
#[derive(Clone, Debug)]
pub struct Line {
    pub name: String,
}

impl Line {
    /// The contenders, the holder first.
    pub fn read(&self, client: &mut Client, end: Moment) -> Result<Vec<Key>> {
        Ok(self.order(client.call("kv/range", &self.range(), end)?))
    }

    pub fn watch(&self) -> Watch {
        Watch::new(self.range())
    }

    /// `0` is the character after `/`.
    fn range(&self) -> Value {
        let name = &self.name;
        json!({"key": encode(format!("{name}/")), "range_end": encode(format!("{name}0"))})
    }

    /// Keys with no lease are not contenders, and those of `NAME/MORE` are another name's.
    fn order(&self, Reply { mut keys, .. }: Reply) -> Vec<Key> {
        let is_ours = |rest: &[u8]| !rest.contains(&b'/');
        keys.retain(|key| key.leased && key.name.get(self.name.len() + 1..).is_some_and(is_ours));
        keys.sort_by_key(|key| key.created);
        keys
    }
}

/// One contender's lease, and the key under it.
#[derive(Clone)]
pub struct Ticket {
    line: Line,
    lease: u64,
    /// The revision that created the key, or 0 until that is known.
    pub revision: u64,
}

impl Ticket {
    pub fn new(line: &Line, lease: u64) -> Self {
        Self { line: line.clone(), lease, revision: 0 }
    }

    /// False if the id is taken, even by an earlier try of this request.
    pub fn grant(&self, client: &mut Client, length: Duration, end: Moment) -> Result<bool> {
        let seconds = length.as_nanos().div_ceil(1_000_000_000) as u64;
        let request = json!({"ID": self.lease.to_string(), "TTL": seconds});
        let reply = unless("already exists", client.call("lease/grant", &request, end))?;
        Ok(reply.is_some_and(|reply| reply.ttl >= seconds))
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
            if renewal.ttl > 0 && renewal.raft_term == read.raft_term {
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

    /// Creates the key at the back of the line, and gives the line. It is empty if the lease is gone.
    pub fn join(&mut self, client: &mut Client, value: &[u8], end: Moment) -> Result<Vec<Key>> {
        let read = json!({"request_range": self.line.range()});
        let request = json!({
            "compare": [created(&self.name(), 0)],
            "success": [self.put(value), read],
            "failure": [read],
        });
        let reply = unless("not found", client.call("kv/txn", &request, end))?;
        let line = self.line.order(reply.unwrap_or_default());
        let own = line.iter().find(|key| key.name == self.name().as_bytes());
        self.revision = own.map_or(0, |key| key.created);
        Ok(line)
    }

    /// Makes the mark, and says whether an earlier holder's was there. `None` if the key is gone.
    pub fn mark(&self, client: &mut Client, end: Moment) -> Result<Option<bool>> {
        let (mark, name) = (self.mark_name(), self.name());
        let unless_marked = json!({"request_txn": {
            "compare": [created(&mark, 0)],
            "success": [{"request_put": {"key": encode(&mark), "value": encode(&name)}}],
            "failure": [{"request_range": {"key": encode(&mark)}}],
        }});
        let reply = self.while_there(client, json!([unless_marked]), end)?;
        Ok(reply.succeeded.then(|| reply.keys.iter().any(|mark| mark.value != name.as_bytes())))
    }

    /// Deletes the key and the mark. With `only_own`, an earlier holder's mark stays.
    pub fn unmark(&self, client: &mut Client, only_own: bool, end: Moment) -> Result<()> {
        let mark = encode(self.mark_name());
        let is_own = json!({"key": mark, "target": "VALUE", "value": encode(self.name())});
        let unmark = json!({"request_txn": {
            "compare": Vec::from_iter(only_own.then_some(is_own)),
            "success": [{"request_delete_range": {"key": mark}}],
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
            // So that a late try cannot undo a later value.
            let unchanged = json!({
                "key": encode(&key.name), "target": "MOD", "mod_revision": key.modified.to_string(),
            });
            let request = json!({"compare": [unchanged], "success": [self.put(value)]});
            if client.call("kv/txn", &request, end)?.succeeded {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn watch(&self) -> Watch {
        Watch::new(self.key())
    }

    pub fn is(&self, key: &Key) -> bool {
        key.created == self.revision && key.name == self.name().as_bytes()
    }

    fn while_there(&self, client: &mut Client, steps: Value, end: Moment) -> Result<Reply> {
        let request = json!({"compare": [created(&self.name(), self.revision)], "success": steps});
        client.call("kv/txn", &request, end)
    }

    fn put(&self, value: &[u8]) -> Value {
        let (key, lease) = (encode(self.name()), self.lease.to_string());
        json!({"request_put": {"key": key, "value": encode(value), "lease": lease}})
    }

    fn key(&self) -> Value {
        json!({"key": encode(self.name())})
    }

    fn name(&self) -> String {
        format!("{}/{:x}", self.line.name, self.lease)
    }

    fn mark_name(&self) -> String {
        format!("{}.deltalock-holder", self.line.name)
    }
}

/// A comparison, which is for equality unless it says otherwise. A missing key was created at 0.
fn created(key: &str, revision: u64) -> Value {
    json!({"key": encode(key), "target": "CREATE", "create_revision": revision.to_string()})
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

/// `None` for the refusal which says that the lease is in this state.
fn unless(state: &str, result: Result<Reply>) -> Result<Option<Reply>> {
    match result {
        Err(Error::Refused { reason, .. }) if reason.contains(&format!("lease {state}")) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}
