//! `/metrics` and `/healthz`. Each request reads the segment as `status` does.

use super::http::{self, Response};
use super::metrics;
use super::observation::Observation;
use super::verdict::{self, Code, Reason, Verdict};
use crate::failure::{Failure, code};
use deltalock::internal::ObjectInfo;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};

/// `HOST:PORT`, `PORT` for the loopback interface, or `:PORT` for all IPv4 interfaces.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let on = |ip: Ipv4Addr, port: &str| Some((ip, port.parse::<u16>().ok()?).into());
    let address = match text.split_once(':') {
        None => on(Ipv4Addr::LOCALHOST, text),
        Some(("", port)) => on(Ipv4Addr::UNSPECIFIED, port),
        // Not left to the resolver, which a sandbox may hide and which may prefer IPv6.
        Some(("localhost", port)) => on(Ipv4Addr::LOCALHOST, port),
        Some(_) => text.to_socket_addrs().ok().and_then(|mut found| found.next()),
    };
    address.ok_or_else(|| "give an address and a port, such as 127.0.0.1:9464 or [::1]:9464".into())
}

/// Binds `address`, and serves from a thread of its own until the process ends. Returns the address
/// that was bound.
pub fn serve(address: SocketAddr, segment: &str) -> Result<SocketAddr, Failure> {
    let action = format!("serve metrics on {address}");
    let listener = TcpListener::bind(address).map_err(|error| match error.kind() {
        ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable => Failure::new(
            code::UNAVAILABLE,
            format_args!("cannot {action}: {error}; give --metrics another address"),
        ),
        ErrorKind::PermissionDenied => Failure::new(
            code::PERMISSION,
            format_args!("cannot {action}: {error}; give --metrics a port above 1023"),
        ),
        _ => Failure::os(&action)(error),
    })?;
    listener.set_nonblocking(true).map_err(Failure::os(&action))?;
    let bound = listener.local_addr().map_err(Failure::os(&action))?;
    let segment = segment.to_owned();
    std::thread::Builder::new()
        .name("metrics".into())
        .spawn(move || http::run(&listener, http::PATIENCE, |path| answer(path, &segment)))
        .map_err(Failure::os(&action))?;
    Ok(bound)
}

fn answer(path: &str, segment: &str) -> Response {
    match path {
        "/metrics" => {
            let (seen, reasons) = observe(segment, metrics::selection());
            let body = metrics::render(seen, reasons);
            Response { content_type: metrics::CONTENT_TYPE, ..Response::text("200 OK", body) }
        }
        "/healthz" => {
            let (_, reasons) = observe(segment, |_| false);
            let verdict = verdict::of(&reasons);
            let mut body = format!("{}\n", verdict.name());
            for Reason { code, message } in reasons {
                body += &format!("{}: {message}\n", code.severity());
            }
            let works = verdict != Verdict::Unhealthy;
            Response::text(if works { "200 OK" } else { "503 Service Unavailable" }, body)
        }
        "/" => Response::text("200 OK", "deltalock serves /metrics and /healthz\n"),
        _ => Response::text("404 Not Found", "deltalock serves /metrics and /healthz\n"),
    }
}

fn observe(
    segment: &str,
    keep: impl FnMut(&ObjectInfo) -> bool,
) -> (Option<Observation>, Vec<Reason>) {
    let mut seen = match Observation::take(segment, keep) {
        Ok(seen) => seen,
        Err(error) => return (None, vec![Reason::of_failure(&error)]),
    };
    let mut reasons = std::mem::take(&mut seen.reasons);
    if !seen.daemon.running {
        let message = "the segment is not the file that this daemon holds; read the daemon's log";
        reasons.retain(|reason| reason.code != Code::NoDaemon);
        reasons.insert(0, Reason::new(Code::Detached, message));
    }
    (Some(seen), reasons)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_that_no_daemon_holds_fails_the_health_check() {
        let scratch = deltalock_tests::Scratch::new();
        deltalock::Segment::open(&scratch.segment()).unwrap();
        let Response { status, body, .. } = answer("/healthz", &scratch.segment());
        assert_eq!((&status[..3], body.lines().count()), ("503", 2));
        assert!(body.starts_with("unhealthy\nerror: the segment is not the file"), "{body}");
    }

    #[test]
    fn a_bare_port_stays_on_loopback() {
        for (text, meaning) in [
            ("9464", "127.0.0.1:9464"),
            ("localhost:1", "127.0.0.1:1"),
            (":9464", "0.0.0.0:9464"),
            ("[::1]:0", "[::1]:0"),
            ("127.0.0.2:80", "127.0.0.2:80"),
        ] {
            assert_eq!(parse_address(text).unwrap().to_string(), meaning);
        }
        for text in ["", ":", "65536", "localhost", "127.0.0.1", "127.0.0.1:http", "::1"] {
            assert!(parse_address(text).is_err(), "{text}");
        }
    }
}
