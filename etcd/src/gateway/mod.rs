//! etcd's JSON gateway, over HTTP/1.1. No proxy is used and no redirection is followed.

mod client;
mod connection;
mod endpoint;
mod identity;
mod reply;
mod response;
mod tls;
mod watch;

pub use client::{Client, Login, Members};
pub use endpoint::Endpoint;
pub use reply::{Key, Reply};
pub use tls::{Certificates, Tls};
pub use watch::Watch;

/// Reads bytes as a server's response, arriving in pieces of `piece` bytes, and describes what it
/// says. It does no I/O.
#[cfg(feature = "internal")]
pub fn parse_response(bytes: &[u8], piece: usize) -> Result<Vec<String>, String> {
    let mut response = response::Response::default();
    for piece in bytes.chunks(piece.max(1)) {
        response.feed(piece).map_err(|error| error.to_string())?;
    }
    let mut replies = Vec::new();
    while let Some(message) = response.next_message() {
        replies.push(format!("{:?}", reply::parse(response.status, &message)));
    }
    Ok(replies)
}
