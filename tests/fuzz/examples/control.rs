//! Requests on a control socket of the fuzzer's own. None is carried out.
//! The first byte is the size of the pieces in which the rest is sent, and `@` stands for the nonce.

#![no_main]

#[allow(dead_code)]
#[path = "../../../daemon/src/sys"]
mod sys {
    pub mod procfs;
}

#[allow(dead_code)]
#[path = "../../../daemon/src/service/pinning"]
mod pinning {
    pub mod control;
    pub mod request;
    mod task;

    type Refusal = String;

    // The real ones need the rest of the daemon, and read nothing that a caller sends.
    pub mod socket {
        pub struct Socket {
            pub listener: std::os::unix::net::UnixListener,
        }
    }

    pub mod access {
        pub struct Access;

        impl Access {
            pub fn check<S, P>(&self, _stream: S, _peer: P) -> Result<(), super::Refusal> {
                Ok(())
            }
        }
    }
}

use nix::sys::socket::{setsockopt, sockopt};
use pinning::access::Access;
use pinning::control::Control;
use pinning::request::{LONGEST, Request};
use pinning::socket::Socket;
use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{LazyLock, Mutex};
use std::time::Instant;

static SERVER: LazyLock<(Mutex<Control>, String)> = LazyLock::new(|| {
    let path = deltalock_fuzz::scene::scratch("control");
    let listener = UnixListener::bind(&path).unwrap();
    listener.set_nonblocking(true).unwrap();
    setsockopt(&listener, sockopt::PassCred, &true).unwrap();
    (Mutex::new(Control::new(Socket { listener }, Access)), path)
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&piece, text)) = input.split_first() else { return };
    let (mut control, now) = (SERVER.0.lock().unwrap(), Instant::now());
    let mut stream = &UnixStream::connect(&SERVER.1).unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    control.receive(now);
    let greeting = lines.next().unwrap();
    let nonce = greeting.strip_prefix("deltalock 1 ").unwrap();
    let sent = text.split(|&byte| byte == b'@').collect::<Vec<_>>().join(nonce.as_bytes());

    let (mut pieces, mut calls) = (sent.chunks(usize::from(piece).max(1)), Vec::new());
    while control.due().is_some() {
        match pieces.next() {
            Some(piece) => stream.write_all(piece).unwrap(),
            None => stream.shutdown(Shutdown::Write).unwrap(),
        }
        calls.extend(control.receive(now).0);
    }

    let end = sent.iter().take(LONGEST).position(|&byte| byte == b'\n');
    let expected = end.and_then(|end| Request::parse(&sent[..end], nonce).ok());
    assert_eq!(calls.pop().map(|call| call.request), expected);
    if let Some(request) = expected {
        assert!(text.starts_with(b"@ "), "the nonce was not needed");
        assert_eq!(Request::parse(format!("x {}", words(request)).as_bytes(), "x"), Ok(request));
    } else {
        let refusal = lines.next().unwrap();
        assert!(refusal.starts_with("refused ") && !refusal.contains(char::is_control));
    }
});

fn words(request: Request) -> String {
    fn optional(number: Option<impl ToString>) -> String {
        number.map_or("any".into(), |number| number.to_string())
    }
    match request {
        Request::Pin { thread, core, priority } => {
            format!("pin {thread} {} {}", optional(core), optional(priority))
        }
        Request::Release { thread } => format!("release {thread}"),
    }
}
