//! The *mark*: the key `NAME.deltalock-holder`, which says that a holder has entered and has not
//! left in good order. It has no lease, so the next holder finds it after a death. It lies outside
//! `NAME/`, where etcdctl would take it for a holder.
//!
//! etcd can drop a key whose holder is still at work: somebody may revoke the lease, and so may an
//! etcd leader that wakes from a stall. The mark therefore also tells the next holder whether it
//! may start at once, or must first leave the last one its *grace*, the time that it has to stop.
//!
//! | Value | Meaning |
//! |---|---|
//! | `LEASE GRACE` | The contender with this lease id has entered. Its grace is in milliseconds. |
//! | `LEASE GRACE TIMER` | The same, and its grace is over when the empty lease `TIMER` ends. |
//! | `stopped` | The last holder did not finish, and is known to have stopped. |
//! | `NAME/LEASE` | A holder of release 0.2.0 has entered. |
//!
//! Release 0.2.0 takes any value but its own key for a death, and never changes a mark that exists.

use crate::Result;
use crate::clock::Moment;
use crate::gateway::{Client, Key};
use crate::line::{Line, encode, single};
use serde_json::{Value, json};
use std::time::Duration;

pub const STOPPED: &str = "stopped";

/// A mark as it was read.
pub struct Mark {
    key: Key,
    /// The lease id of the holder that made it.
    pub maker: Option<u64>,
    grace: Option<Duration>,
    timer: Option<u64>,
}

impl Mark {
    pub fn name(line: &Line) -> String {
        format!("{}.deltalock-holder", line.name)
    }

    /// The value that a holder writes when it enters.
    pub fn value(lease: u64, grace: Duration) -> String {
        format!("{lease:x} {}", grace.as_millis())
    }

    pub fn parse(key: Key) -> Self {
        let text = String::from_utf8_lossy(&key.value);
        let mut words = text.rsplit('/').next().unwrap_or_default().split(' ');
        let id = |word: &str| u64::from_str_radix(word, 16).ok();
        let maker = words.next().and_then(id);
        let grace = words.next().and_then(|word| word.parse().ok()).map(Duration::from_millis);
        let timer = words.next().and_then(id);
        Self { key, maker, grace, timer }
    }

    /// Records that the contender with this lease has stopped, if it was the last to enter.
    pub fn confirm_stop(line: &Line, lease: u64, client: &mut Client, end: Moment) -> Result<()> {
        let read = client.call("kv/range", &single(Self::name(line)), end)?.keys.pop();
        match read.map(Self::parse).filter(|mark| mark.maker == Some(lease)) {
            Some(mark) => mark.replace(STOPPED, client, end),
            None => Ok(()),
        }
    }

    /// How much longer the last holder may be at work, now that its key is gone. `default` is the
    /// grace of a holder that did not state its own.
    pub fn grace_left(
        &self,
        default: Duration,
        client: &mut Client,
        end: Moment,
    ) -> Result<Duration> {
        if self.key.value == STOPPED.as_bytes() {
            return Ok(Duration::ZERO);
        }
        let grace = self.grace.unwrap_or(default);
        let Some(timer) = self.timer else { return Ok(grace) };
        let reply = client.call("lease/timetolive", &json!({"ID": timer.to_string()}), end)?;
        // etcd rounds the time down to whole seconds.
        Ok(reply.ttl.map_or(Duration::ZERO, |ttl| Duration::from_secs(ttl + 1).min(grace)))
    }

    /// Has etcd count the rest of the grace, for a contender that gives up during it. Otherwise
    /// each contender would count afresh, and those with short timeouts would never get in.
    pub fn start_timer(&self, left: Duration, client: &mut Client, end: Moment) -> Result<()> {
        if self.timer.is_some() {
            return Ok(());
        }
        let timer = client.call("lease/grant", &json!({"TTL": left.as_secs() + 1}), end)?.lease;
        let value = Self::value(self.maker.unwrap_or(0), self.grace.unwrap_or(left));
        self.replace(&format!("{value} {timer:x}"), client, end)
    }

    /// Writes the value, unless the mark has changed since it was read.
    fn replace(&self, value: &str, client: &mut Client, end: Moment) -> Result<()> {
        let request =
            json!({"compare": [unchanged(&self.key)], "success": [put(&self.key.name, value)]});
        client.call("kv/txn", &request, end).map(drop)
    }
}

/// A comparison that holds if nobody has written the key since it was read.
pub fn unchanged(key: &Key) -> Value {
    json!({"key": encode(&key.name), "target": "MOD", "mod_revision": key.modified.to_string()})
}

/// The step of a transaction that writes a key with no lease.
pub fn put(key: impl AsRef<[u8]>, value: &str) -> Value {
    json!({"request_put": {"key": encode(key), "value": encode(value)}})
}
