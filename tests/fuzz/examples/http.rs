//! Requests to the daemon's HTTP server. The input is what a client sends.

#![no_main]

#[allow(dead_code)]
#[path = "../../../daemon/src/service/endpoints"]
mod endpoints {
    pub mod http;
}

use endpoints::http::{Response, respond};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((status, body)) = answer(input) else {
        return assert!(input.len() < 8192, "it waits for more than it keeps");
    };
    if status == "200 OK" {
        let request = input.trim_ascii_start();
        assert!(request.starts_with(b"GET ") || request.starts_with(b"HEAD "));
        assert!(body.len() < input.len());
        assert!(!body.contains(|c: char| c.is_ascii_control() || c == ' ' || c == '?'), "{body:?}");
    } else {
        assert_eq!(body, format!("{status}\n"));
    }
    // An answer does not depend on how much of the request had arrived.
    for end in [input.len() / 2, input.len() - 1].into_iter().filter(|&end| end < 8192) {
        let early = answer(&input[..end]);
        assert!(early.is_none_or(|early| early.0 == status && early.1 == body));
    }
});

/// The status, and the path that was asked for or else the refusal.
fn answer(request: &[u8]) -> Option<(&'static str, String)> {
    let response = respond(request, &mut |path| Response::text("200 OK", path))?;
    Some((response.status, response.body.to_string()))
}
