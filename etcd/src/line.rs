//! The *line*: the keys of all who contend for one name.
//!
//! As in etcd's own recipe, a contender has the key `NAME/LEASE`, with its lease id in hexadecimal,
//! and the key that was created first holds. Other programs may keep any amount of data under
//! `NAME/`. So the line is listed in pages and without values, and only when a contender joins or
//! the leader changes. Between those times, single keys are read and watched.

use crate::Result;
use crate::clock::Moment;
use crate::gateway::{Client, Key, Reply};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use std::time::Duration;

/// The longest that anybody trusts a watch before reading again. A member that has frozen sends
/// nothing on a watch, and only a read shows that it has stopped answering.
pub const LOOK_EVERY: Duration = Duration::from_secs(2);
/// How many keys one request lists.
const PAGE: usize = 512;
/// How many single keys one transaction reads. By default, etcd allows 128 operations in one.
const BATCH: usize = 64;

#[derive(Clone, Debug)]
pub struct Line {
    pub name: String,
}

impl Line {
    /// The holder's key with its value, if there is a holder. Each request may take `timeout`.
    pub fn first(&self, client: &mut Client, timeout: Duration) -> Result<Option<Key>> {
        loop {
            let mut listing = Listing::new(self);
            let began = listing.read_page(client, Moment::after(timeout))?;
            while !listing.is_complete() {
                listing.read_page(client, Moment::after(timeout))?;
            }
            let Some(first) = listing.found.iter().min_by_key(|key| key.created) else {
                return Ok(None);
            };
            // A key that was created during the listing may be behind one that the listing missed.
            if first.created <= began
                && let Some(key) = read_again(client, first, Moment::after(timeout))?
            {
                return Ok(Some(key));
            }
        }
    }

    /// How a request names all keys under `NAME/`.
    pub fn range(&self) -> Value {
        json!({"key": encode(self.start()), "range_end": encode(self.end())})
    }

    fn start(&self) -> String {
        format!("{}/", self.name)
    }

    /// `0` is the character after `/`.
    fn end(&self) -> String {
        format!("{}0", self.name)
    }

    /// For a key that belongs to a longer name, such as `NAME/MORE/x`, this gives `NAME/MORE`.
    fn longer_name<'k>(&self, key: &'k Key) -> Option<&'k [u8]> {
        let start = self.name.len() + 1;
        let slash = key.name.get(start..)?.iter().position(|&byte| byte == b'/')?;
        Some(&key.name[..start + slash])
    }
}

/// A listing of the line, one page at a time.
pub struct Listing {
    line: Line,
    /// The key at which the next page starts. `None` after the last page.
    next: Option<Vec<u8>>,
    /// The contenders on the pages so far.
    found: Vec<Key>,
}

impl Listing {
    pub fn new(line: &Line) -> Self {
        Self { line: line.clone(), next: Some(line.start().into()), found: Vec::new() }
    }

    pub fn is_complete(&self) -> bool {
        self.next.is_none()
    }

    /// The request for the next page. It neither sorts nor filters, because etcd would then load
    /// every key of the range, whatever the limit.
    pub fn request(&self) -> Value {
        let (start, end) = (encode(self.next.as_deref().unwrap_or_default()), self.line.end());
        json!({"key": start, "range_end": encode(end), "limit": PAGE, "keys_only": true})
    }

    /// Takes in the reply to [`request`](Self::request).
    pub fn add(&mut self, Reply { keys, more, .. }: Reply) {
        let line = &self.line;
        self.next = keys.last().filter(|_| more).map(|last| match line.longer_name(last) {
            // All the other keys of that name are skipped unread.
            Some(name) => [name, b"0"].concat(),
            None => [&last.name[..], b"\0"].concat(),
        });
        let contends = |key: &Key| key.leased && line.longer_name(key).is_none();
        self.found.extend(keys.into_iter().filter(contends));
    }

    /// Reads the next page, and gives etcd's revision at that moment.
    pub fn read_page(&mut self, client: &mut Client, end: Moment) -> Result<u64> {
        let reply = client.call("kv/range", &self.request(), end)?;
        let revision = reply.revision;
        self.add(reply);
        Ok(revision)
    }
}

/// The contenders that are ahead of one key. They are listed once, because no key can be created
/// ahead of one that exists.
pub struct Ahead {
    listing: Listing,
    /// The revision that created the key.
    own: u64,
}

impl Ahead {
    pub fn new(listing: Listing, own: u64) -> Self {
        Self { listing, own }
    }

    /// Whether it is known that nobody is ahead any more.
    pub fn is_empty(&self) -> bool {
        self.listing.is_complete() && self.listing.found.iter().all(|key| key.created >= self.own)
    }

    /// Makes one round of requests, and gives the nearest key that is still ahead. After `None`,
    /// either nobody is ahead or there is more to read.
    pub fn look(&mut self, client: &mut Client, end: Moment) -> Result<Option<Vec<u8>>> {
        if !self.listing.is_complete() {
            return self.listing.read_page(client, end).map(|_| None);
        }
        let keys = &mut self.listing.found;
        keys.retain(|key| key.created < self.own);
        keys.sort_by_key(|key| key.created);
        let Some(nearest) = keys.last() else { return Ok(None) };
        if read_again(client, nearest, end)?.is_some() {
            return Ok(Some(nearest.name.clone()));
        }
        keys.pop();
        // The nearest one may have given up, so those before it must be checked too.
        let start = keys.len().saturating_sub(BATCH);
        if !keys.is_empty() {
            let read =
                |key: &Key| json!({"request_range": {"key": encode(&key.name), "keys_only": true}});
            let request = json!({"success": Vec::from_iter(keys[start..].iter().map(read))});
            let remaining = client.call("kv/txn", &request, end)?.keys;
            keys.splice(start.., remaining);
        }
        Ok(None)
    }
}

/// The key as it is now, unless it has been deleted since it was last read.
pub fn read_again(client: &mut Client, key: &Key, end: Moment) -> Result<Option<Key>> {
    let reply = client.call("kv/range", &single(&key.name), end)?;
    Ok(reply.keys.into_iter().find(|now| now.created == key.created))
}

/// How a request names one key.
pub fn single(key: impl AsRef<[u8]>) -> Value {
    json!({"key": encode(key)})
}

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}
