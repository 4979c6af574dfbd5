//! Responses that real etcd does not give on demand.

use crate::support::Host;
use deltalock_etcd::internal::parse_response;
use deltalock_etcd::{Options, Wait};
use deltalock_tests::DEADLINE;
use deltalock_tests::etcd::Cluster;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

const RANGE: &str =
    r#"{"header":{"raft_term":"2"},"kvs":[{"key":"YS8x","create_revision":"7","lease":"1"}]}"#;

pub fn whole(status: u16, body: &str) -> Vec<u8> {
    format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into()
}

fn streamed(messages: &[&str]) -> Vec<u8> {
    let chunk = |message: &&str| format!("{:x}\r\n{message}\n\r\n", message.len() + 1);
    let chunks: String = messages.iter().map(chunk).collect();
    format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{chunks}0\r\nA: b\r\n\r\n").into()
}

fn samples() -> Vec<(Vec<u8>, &'static str)> {
    vec![
        (whole(200, RANGE), "created: 7"),
        (streamed(&[&format!(r#"{{"result":{RANGE}}}"#), "{}"]), "created: 7"),
        (streamed(&[r#"{"error":{"grpc_code":14,"message":"no leader"}}"#]), "Passing(\"no leader"),
        (whole(401, r#"{"code":16,"message":"etcdserver: invalid auth token"}"#), "Token"),
        (whole(403, r#"{"code":7,"message":"no\u001b[2J"}"#), "Refused(\"no [2J"),
        (whole(400, r#"{"code":9,"message":"rpc not supported for learner"}"#), "Passing"),
        (whole(200, "{}"), "not etcd's"),
        (whole(200, r#"{"header":{},"kvs":7}"#), "not etcd's"),
        (whole(200, r#"{"header":{},"token":"a\r\nb"}"#), "not etcd's"),
        (whole(200, &"[".repeat(1000)), "not etcd's"),
        (whole(404, "404 page not found"), "enable-grpc-gateway"),
        (whole(307, "moved"), "HTTP status 307"),
    ]
}

#[test]
fn a_response_means_the_same_in_any_pieces() {
    for (bytes, expected) in samples() {
        for piece in [1, 2, 7, usize::MAX] {
            let replies = parse_response(&bytes, piece).unwrap();
            assert!(replies[0].contains(expected), "{replies:?}");
        }
    }
    let endless = whole(200, &" ".repeat(17 << 20));
    assert!(parse_response(&endless, 8192).unwrap_err().contains("too long"));
}

#[test]
fn damaged_responses_cause_no_panic_whatever_the_pieces() {
    let samples = samples();
    for seed in 0..5000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bytes = samples[random.usize(..samples.len())].0.clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..3) {
                0 => bytes[at] = random.u8(..),
                1 => bytes.insert(at, random.choice(*b"f9\r\n\"{").unwrap()),
                _ => _ = bytes.remove(at),
            }
        }
        let (at_once, slowly) = (parse_response(&bytes, usize::MAX), parse_response(&bytes, 3));
        assert_eq!(at_once.ok(), slowly.ok(), "seed {seed}");
    }
}

/// Stands before etcd for as long as the test's process runs. `tamper` sees each request, and may
/// give a response in etcd's place, before or after passing it on to the stream that it gets.
pub fn go_between(
    cluster: &Cluster,
    tamper: impl Fn(&str, &mut TcpStream) -> Option<Vec<u8>> + Send + Sync + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, etcd) = (listener.local_addr().unwrap(), cluster.url(0).replace("http://", ""));
    let serve = std::sync::Arc::new(move |mut client: TcpStream| -> io::Result<()> {
        let mut upstream = TcpStream::connect(&etcd)?;
        let (mut from, mut to) = (upstream.try_clone()?, client.try_clone()?);
        thread::spawn(move || io::copy(&mut from, &mut to));
        let mut buffer = [0; 8192];
        while let count @ 1.. = client.read(&mut buffer)? {
            let request = String::from_utf8_lossy(&buffer[..count]);
            match tamper(&request, &mut TcpStream::connect(&etcd)?) {
                None => upstream.write_all(&buffer[..count])?,
                Some(response) => client.write_all(&response)?,
            }
        }
        upstream.shutdown(Shutdown::Both)
    });
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let serve = serve.clone();
            thread::spawn(move || serve(client));
        }
    });
    address.to_string()
}

#[test]
fn a_renewal_by_a_deposed_etcd_leader_does_not_count() {
    let Some(cluster) = Cluster::start(1) else { return };
    let stale = r#"{"result":{"header":{"raft_term":"1"},"TTL":"2"}}"#;
    let url = go_between(&cluster, |request, _| {
        request.contains("keepalive").then(|| streamed(&[stale]))
    });
    let lease = Duration::from_secs(2);
    let host = Host::with(Options::default().lease(lease).open(&url).unwrap());
    let guard = host.acquire("job");
    let mut remaining = guard.remaining();
    while !guard.wait_lost(Wait::timeout(lease / 20)) {
        assert!(guard.remaining() < remaining);
        remaining = guard.remaining();
    }
}

#[test]
fn requests_that_succeed_unheard_are_harmless_when_repeated() {
    let Some(cluster) = Cluster::start(1) else { return };
    let seen = std::sync::Mutex::new(std::collections::HashSet::new());
    let url = go_between(&cluster, move |request, etcd| {
        // Each grant has a new id, and one of them must be heard.
        let kind = if request.contains("lease/grant") { "grant" } else { request };
        if request.contains("/watch") || !seen.lock().unwrap().insert(kind.to_owned()) {
            return None;
        }
        etcd.write_all(request.as_bytes()).unwrap();
        etcd.read_exact(&mut [0]).unwrap();
        Some(whole(503, r#"{"code":14,"message":"etcdserver: request timed out"}"#))
    });
    let host = Host::with(Options::default().open(&url).unwrap());
    let campaign = || host.election("job").campaign_timeout(b"a", DEADLINE).unwrap().unwrap();
    let first = campaign();
    first.proclaim(b"b").unwrap();
    assert!(!first.owner_died() && cluster.contenders("job").len() == 1);
    first.abandon();
    let second = campaign();
    assert!(second.owner_died());
    second.resign().unwrap();
    assert!(!campaign().owner_died());
}
