//! A real daemon on a loopback port of its own, and a client for it.

use crate::support::*;
use std::io::{Read, Write};
use std::net::TcpStream;

pub struct Daemon {
    pub process: Running,
    pub address: String,
    _scratch: Scratch,
}

impl Daemon {
    /// Returns once it has published a measurement.
    pub fn start(segment: &str) -> Self {
        let scratch = Scratch::new();
        let log = std::fs::File::create(scratch.file("log")).unwrap();
        let mut command = deltalock(segment, &["daemon", "--metrics", "127.0.0.1:0", "--socket"]);
        command.arg(scratch.file("socket")).env_remove("NOTIFY_SOCKET").env_remove("DELTALOCK_LOG");
        let process = Running::spawn(command.stderr(log));
        let address = eventually("the address in the log", || {
            let log = std::fs::read_to_string(scratch.file("log")).unwrap();
            Some(log.split_once("http://")?.1.split_once('/')?.0.to_owned())
        });
        eventually("a measurement", || status(segment)["delta"]["samples"].as_u64());
        Self { process, address, _scratch: scratch }
    }

    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_write_timeout(Some(DEADLINE)).unwrap();
        stream
    }

    /// The head and the body of the response.
    pub fn exchange(&self, request: &[u8]) -> (String, String) {
        let mut stream = self.connect();
        stream.write_all(request).unwrap();
        response(stream)
    }

    /// The status code and the body.
    pub fn get(&self, path: &str) -> (u16, String) {
        let (head, body) =
            self.exchange(format!("GET {path} HTTP/1.1\r\nHost: x\r\n\r\n").as_bytes());
        assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())), "{head}");
        (head[9..12].parse().unwrap(), body)
    }

    pub fn scrape(&self) -> String {
        let (code, body) = self.get("/metrics");
        assert_eq!(code, 200);
        body
    }
}

pub fn response(mut stream: TcpStream) -> (String, String) {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").expect("a response");
    (head.to_owned(), body.to_owned())
}

/// The value of a series, which is named without the `deltalock_`.
pub fn sample(metrics: &str, series: &str) -> Option<f64> {
    let prefix = format!("deltalock_{series} ");
    metrics.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
}
