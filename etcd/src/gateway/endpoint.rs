//! The address of one member.

use crate::{Error, Result};
use std::fmt;
use std::net::Ipv6Addr;

const DEFAULT_PORT: u16 = 2379;

#[derive(Clone, PartialEq, Eq)]
pub struct Endpoint {
    pub secure: bool,
    /// A name or an address, with no brackets.
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// Parses a list with commas. `secure` is for those that have no scheme.
    pub fn parse_list(list: &str, secure: bool) -> Result<Vec<Self>> {
        // Checked first, so that no message quotes a part of a password.
        if list.contains(['@', '?']) {
            return Err(Error::InvalidArgument(
                "an etcd endpoint cannot hold a user, a password or a query; set ETCDCTL_USER and \
                 ETCDCTL_PASSWORD instead"
                    .into(),
            ));
        }
        let parse = |text: &str| {
            Self::parse(text.trim(), secure).ok_or_else(|| {
                Error::InvalidArgument(format!(
                    "invalid etcd endpoint {text:?}; give http://HOST:PORT or https://HOST:PORT, \
                     with commas between several"
                ))
            })
        };
        list.split(',').map(parse).collect()
    }

    fn parse(text: &str, secure: bool) -> Option<Self> {
        let (secure, rest) = match text.split_once("://") {
            None => (secure, text),
            Some(("http", rest)) => (false, rest),
            Some(("https", rest)) => (true, rest),
            Some(_) => return None,
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        let (host, port) = match rest.strip_prefix('[') {
            Some(rest) => rest.split_once(']').filter(|(host, _)| host.parse::<Ipv6Addr>().is_ok()),
            None => {
                Some(rest.split_at(rest.find(':').unwrap_or(rest.len()))).filter(|(host, _)| {
                    let allowed = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
                    !host.is_empty() && host.chars().all(allowed)
                })
            }
        }?;
        let port = match port {
            "" => DEFAULT_PORT,
            _ => port.strip_prefix(':')?.parse().ok().filter(|&port| port != 0)?,
        };
        Some(Self { secure, host: host.into(), port })
    }

    pub fn authority(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.secure { "https" } else { "http" }, self.authority())
    }
}
