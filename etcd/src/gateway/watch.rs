//! Waiting for keys to change.

use super::client::Client;
use super::connection::{Connection, Limit};
use super::reply;
use crate::clock::Moment;
use serde_json::{Value, json};
use std::io::ErrorKind;

/// Says when some keys are worth reading again.
///
/// It carries no news itself and starts from no revision. Its user reads after each return, so
/// nothing is missed across a restart, a compaction or a change of member.
#[derive(Default)]
pub struct Watch {
    request: String,
    /// The open stream, and the client's count of failures when it was opened. After another
    /// failure the client has moved on, and the stream may lead to a member that is frozen.
    stream: Option<(u64, Connection)>,
    /// Whether the latest stream ended, so that opening another must not be hurried.
    ended: bool,
}

impl Watch {
    pub fn new(keys: Value) -> Self {
        let mut watch = Self::default();
        watch.aim(keys);
        watch
    }

    /// Watches these keys from now on. The stream is kept if they are the same as before.
    pub fn aim(&mut self, keys: Value) {
        let request = json!({"create_request": keys}).to_string();
        if request != self.request {
            *self = Self { request, ..Self::default() };
        }
    }

    /// Returns by `end`, and sooner if the keys may have changed since the last return.
    pub fn wait(&mut self, client: &Client, end: Moment) {
        let stream = self.stream.take().filter(|(failures, _)| *failures == client.failures);
        let next = match stream {
            Some((_, mut connection)) => {
                match connection.receive(Limit { end, stop: &client.stop }) {
                    Err(error) if error.kind() == ErrorKind::TimedOut => {
                        self.stream = Some((client.failures, connection));
                        return;
                    }
                    message => message.map(|message| (connection, message)),
                }
            }
            None => {
                if self.ended {
                    client.pause(end);
                }
                client.begin(None, "watch", &self.request, end)
            }
        };
        self.stream = next.ok().and_then(|(mut connection, message)| {
            let reply = reply::parse(connection.response.status, &message).ok()?;
            // One read covers all the changes that have been heard of.
            while connection.response.next_message().is_some() {}
            (!reply.canceled).then_some((client.failures, connection))
        });
        self.ended = self.stream.is_none();
    }
}
