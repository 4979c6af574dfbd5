//! `/metrics` and `/healthz`. Each request reads the segment as `status` does.

mod http;

use crate::failure::{Failure, code};
use crate::status::show::metrics;
use crate::status::verdict::{self, Code, Reason, Verdict};
use crate::status::{HoldAges, Observation};
use deltalock::internal::ObjectInfo;
use http::Response;
use std::cell::RefCell;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};

/// `HOST:PORT`, `PORT` for the loopback interface, or `:PORT` for all IPv4 interfaces.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let on = |ip: Ipv4Addr, port: &str| Some((ip, port.parse::<u16>().ok()?).into());
    let address = match text.split_once(':') {
        None => on(Ipv4Addr::LOCALHOST, text),
        Some(("", port)) => on(Ipv4Addr::UNSPECIFIED, port),
        // The resolver is not asked for this name: a sandbox may hide it, and it may prefer IPv6.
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
        .spawn(move || {
            // Each scrape is a look from which later scrapes learn how old a hold is.
            let ages = RefCell::default();
            http::run(&listener, http::PATIENCE, |path| {
                answer(path, &segment, &mut ages.borrow_mut())
            })
        })
        .map_err(Failure::os(&action))?;
    Ok(bound)
}

fn answer(path: &str, segment: &str, ages: &mut HoldAges) -> Response {
    match path {
        "/metrics" => {
            let (seen, reasons) = observe(segment, ages, metrics::selection());
            let body = metrics::render(seen, reasons);
            Response { content_type: metrics::CONTENT_TYPE, ..Response::text("200 OK", body) }
        }
        "/healthz" => {
            let (_, reasons) = observe(segment, &mut HoldAges::default(), |_| false);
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

/// The observation, unless the segment cannot be read, and the reasons for the verdict.
fn observe(
    segment: &str,
    ages: &mut HoldAges,
    keep: impl FnMut(&ObjectInfo) -> bool,
) -> (Option<Observation>, Vec<Reason>) {
    let seen = match Observation::take(segment, ages, keep) {
        Ok(seen) => seen,
        Err(error) => return (None, vec![Reason::of_failure(&error)]),
    };
    let mut reasons = seen.reasons().to_vec();
    // This process is a daemon, so a segment without one must be a new file under the old name.
    if !seen.has_daemon() {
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
        let Response { status, body, .. } =
            answer("/healthz", &scratch.segment(), &mut HoldAges::default());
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
