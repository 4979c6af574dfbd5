//! What one JSON message from etcd says. It does no I/O.
//!
//! The gateway leaves out zeros and empty lists, writes 64-bit numbers as strings and bytes in base64,
//! and wraps each message of a stream in `result`.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

/// The fields in use, of any kind of reply.
#[derive(Debug, Default)]
pub struct Reply {
    pub raft_term: u64,
    pub cluster: u64,
    pub revision: u64,
    /// The id of the lease that the request was about.
    pub lease: u64,
    /// The seconds left to that lease. A lease that is gone has 0 in the reply to a renewal, and
    /// `None` (sent as -1) in the reply to a question.
    pub ttl: Option<u64>,
    pub token: String,
    /// Whether a transaction's comparisons held.
    pub succeeded: bool,
    /// Whether a watch has ended.
    pub canceled: bool,
    /// What was read, at any depth of a transaction.
    pub keys: Vec<Key>,
    /// Whether a read stopped at its limit.
    pub more: bool,
}

#[derive(Debug)]
pub struct Key {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
    pub created: u64,
    pub modified: u64,
    pub leased: bool,
}

/// Why etcd did not serve a request. Each reason is safe to print.
#[derive(Debug)]
pub enum Fault {
    /// Another member, or a later try, may succeed.
    Passing(String),
    /// The request needs a fresh token.
    Token(String),
    Refused(String),
    /// etcd has raised its NOSPACE alarm.
    NoSpace,
}

pub fn parse(status: u16, message: &[u8]) -> Result<Reply, Fault> {
    let json = serde_json::from_slice(message).unwrap_or(Value::Null);
    let error = if json["error"].is_object() { &json["error"] } else { &json };
    if let Some(text) = error["message"].as_str().or(error["error"].as_str()) {
        return Err(classify(error["code"].as_u64().or(error["grpc_code"].as_u64()), text));
    }
    let text = || String::from_utf8_lossy(message);
    match status {
        200 => reply(json.get("result").unwrap_or(&json))
            .ok_or_else(|| Fault::Passing("the response is not etcd's".into())),
        400 if text().contains("CommonName") => Err(Fault::Refused(
            "with authentication on, its JSON gateway takes no client certificate that has a \
             common name; use one without, and set ETCDCTL_USER"
                .into(),
        )),
        404 => Err(Fault::Passing(
            "HTTP status 404; give a client URL of etcd 3.4 or later, with enable-grpc-gateway on"
                .into(),
        )),
        _ => Err(Fault::Passing(format!("HTTP status {status}: {}", printable(&text())))),
    }
}

/// Sorts an error by gRPC's status code, or by its words where etcd gives one code to unlike things.
fn classify(code: Option<u64>, text: &str) -> Fault {
    let reason = printable(text);
    match code {
        _ if text.contains("user name is empty") => {
            Fault::Token(reason + "; set ETCDCTL_USER and ETCDCTL_PASSWORD")
        }
        _ if text.contains("invalid auth token") || text.contains("auth store is old") => {
            Fault::Token(reason)
        }
        _ if text.contains("space exceeded") => Fault::NoSpace,
        // These are about one member, though they have the code of a failed precondition.
        _ if text.contains("not supported for learner") || text.contains("not leader") => {
            Fault::Passing(reason)
        }
        // Invalid argument, not found, denied, failed precondition, out of range, unauthenticated.
        Some(3 | 5 | 7 | 9 | 11 | 16) => Fault::Refused(reason),
        _ if text.contains("bad certificate") => Fault::Passing(
            reason + "; the gateway is etcd's own client, so its certificate must allow clientAuth",
        ),
        _ => Fault::Passing(reason),
    }
}

fn reply(json: &Value) -> Option<Reply> {
    let token = json["token"].as_str().unwrap_or_default();
    let mut reply = Reply {
        raft_term: number(&json.get("header")?["raft_term"])?,
        cluster: number(&json["header"]["cluster_id"])?,
        revision: number(&json["header"]["revision"])?,
        lease: number(&json["ID"]).unwrap_or(0),
        ttl: number(&json["TTL"]).map(|seconds| seconds.min(u32::MAX.into())),
        // It goes back in a header, which it must not break out of.
        token: token.bytes().all(|byte| byte.is_ascii_graphic()).then(|| token.into())?,
        succeeded: json["succeeded"] == true,
        canceled: json["canceled"] == true,
        keys: Vec::new(),
        more: false,
    };
    gather(json, &mut reply)?;
    Some(reply)
}

/// Collects the keys of nested transactions too. The JSON parser limits the depth.
fn gather(json: &Value, reply: &mut Reply) -> Option<()> {
    reply.more |= json["more"] == true;
    for key in list(&json["kvs"])? {
        reply.keys.push(Key {
            name: bytes(&key["key"])?,
            value: bytes(&key["value"])?,
            created: number(&key["create_revision"])?,
            modified: number(&key["mod_revision"])?,
            leased: number(&key["lease"]) != Some(0),
        });
    }
    for response in list(&json["responses"])? {
        gather(&response["response_range"], reply)?;
        gather(&response["response_txn"], reply)?;
    }
    Some(())
}

fn list(json: &Value) -> Option<&[Value]> {
    if json.is_null() { Some(&[]) } else { json.as_array().map(Vec::as_slice) }
}

fn number(json: &Value) -> Option<u64> {
    match json {
        Value::Null => Some(0),
        Value::String(digits) => digits.parse().ok(),
        _ => json.as_u64(),
    }
}

fn bytes(json: &Value) -> Option<Vec<u8>> {
    if json.is_null() { Some(Vec::new()) } else { BASE64_STANDARD.decode(json.as_str()?).ok() }
}

fn printable(text: &str) -> String {
    let plain = |c: char| if c.is_ascii_graphic() { c } else { ' ' };
    text.trim().chars().take(300).map(plain).collect()
}
