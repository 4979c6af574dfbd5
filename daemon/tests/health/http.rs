//! Requests that are odd, malformed, oversized or stalled.

use crate::scraper::{Daemon, response};
use crate::support::*;
use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener};

#[test]
fn each_request_gets_its_status() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&scratch.segment());
    let long = format!("GET /metrics HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(30_000));
    let many = format!("GET /metrics HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(100));
    for (request, status) in [
        (&b"GET /metrics?x=1 HTTP/1.0\n\n"[..], "200"),
        (b"GET http://localhost/metrics HTTP/1.1\r\n\r\n", "200"),
        (b"GET / HTTP/1.1\r\n\r\n", "200"),
        (b"GET /metrics HTTP/1.1\r\nContent-Length: 99999999999999999999\r\n\r\n", "200"),
        (b"GET /metricsx HTTP/1.1\r\n\r\n", "404"),
        (b"POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", "405"),
        (b"GET /metrics\r\n\r\n", "400"),
        (b"\x16\x03\x01\x02\0\x01\0", "400"),
        (long.as_bytes(), "431"),
        (many.as_bytes(), "431"),
    ] {
        let (head, body) = daemon.exchange(request);
        assert_eq!((&head[9..12], body.is_empty()), (status, false), "{}", request.escape_ascii());
    }
    let (head, body) = daemon.exchange(b"HEAD /metrics HTTP/1.1\r\n\r\n");
    assert!(head.contains("Content-Type: text/plain; version=0.0.4") && body.is_empty(), "{head}");
}

#[test]
fn stalled_clients_delay_nobody_and_take_few_descriptors() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&scratch.segment());
    let stall = |count| {
        let stalled = (0..count).map(|_| daemon.connect());
        stalled.inspect(|mut stream| stream.write_all(b"GET /metr").unwrap()).collect::<Vec<_>>()
    };
    let mut stalled = stall(20);
    let mut patient = stalled.remove(0);
    daemon.scrape();
    // It is still connected, so the scrape did not wait for it to be dropped.
    patient.write_all(b"ics HTTP/1.1\r\n\r\n").unwrap();
    assert!(response(patient).1.contains("deltalock_health "));

    let crowd: Vec<_> = (0..4).flat_map(|_| (stall(50), daemon.scrape()).0).collect();
    let ended = |mut stream: &std::net::TcpStream| {
        stream.set_nonblocking(true).unwrap();
        !stream.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    assert!(crowd[..200 - 64].iter().all(ended) && !ended(&crowd[199]));
}

#[test]
fn mangled_requests_get_an_answer_or_a_close() {
    let scratch = Scratch::new();
    small(&scratch.segment());
    let daemon = Daemon::start(&scratch.segment());
    let (mut random, mut seen) = (fastrand::Rng::with_seed(7), std::collections::BTreeSet::new());
    for _ in 0..1000 {
        let mut request = b"GET http://x/healthz?a=b HTTP/1.1\r\nHost: x\r\n\r\n".to_vec();
        for _ in 0..random.usize(..4) {
            let (at, byte) = (random.usize(..request.len()), random.u8(..));
            match random.u8(..5) {
                0 => request[at] = byte,
                1 => request.truncate(at + 1),
                2 => drop(request.splice(at..at, vec![byte; random.usize(..12_000)])),
                3 => drop(request.splice(at..at, "é/?\n".bytes().take(random.usize(..6)))),
                _ => request.extend_from_within(at..),
            }
        }
        let mut stream = daemon.connect();
        let (first, rest) = request.split_at(random.usize(..request.len()));
        let _ = stream.write_all(first).and_then(|()| stream.write_all(rest));
        if random.u8(..8) == 0 {
            continue;
        }
        let _ = stream.shutdown(Shutdown::Write);
        let mut answer = Vec::new();
        if let Err(error) = stream.read_to_end(&mut answer) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset, "{}", request.escape_ascii());
        }
        seen.insert(String::from_utf8_lossy(&answer[..answer.len().min(12)]).into_owned());
    }
    seen.remove("HTTP/1.1 503");
    let codes: Vec<_> = seen.iter().map(|line| line.trim_start_matches("HTTP/1.1 ")).collect();
    assert_eq!(codes, ["", "200", "400", "404", "405", "431"]);
    daemon.scrape();
}

#[test]
fn an_idle_server_never_wakes() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&scratch.segment());
    daemon.scrape();
    let tasks = std::fs::read_dir(format!("/proc/{}/task", daemon.process.pid())).unwrap();
    let read = |task: &std::path::Path| std::fs::read_to_string(task.join("status")).ok();
    let is_server = |status: String| status.starts_with("Name:\tmetrics\n");
    let mut tasks = tasks.map(|task| task.unwrap().path());
    let server = tasks.find(|task| read(task).is_some_and(is_server)).unwrap();
    let activity = || {
        let status = read(&server).unwrap();
        let lines = status.lines().filter(|l| l.contains("ctxt") || l.starts_with("State"));
        lines.collect::<String>()
    };
    eventually("a second and a half of unbroken sleep", || {
        let before = Some(activity()).filter(|activity| activity.contains("sleeping"))?;
        std::thread::sleep(Duration::from_millis(1500));
        (activity() == before).then_some(())
    });
}

#[test]
fn an_address_that_is_taken_or_malformed_is_refused() {
    let (scratch, taken) = (Scratch::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let socket = scratch.file("socket").display().to_string();
    for (address, code, words) in [
        (taken.local_addr().unwrap().to_string(), 69, "give --metrics another address"),
        ("127.0.0.1".into(), 64, "give an address and a port"),
    ] {
        let output =
            run(&scratch.segment(), &["daemon", "--socket", &socket, "--metrics", &address]);
        assert_eq!(output.status.code(), Some(code), "{output:?}");
        assert_shows(&String::from_utf8(output.stderr).unwrap(), &[words]);
    }
}
