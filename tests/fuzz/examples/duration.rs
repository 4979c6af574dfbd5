//! Durations on the command line. The input is the text.

#![no_main]

#[allow(dead_code)]
#[path = "../../../daemon/src/args/duration.rs"]
mod duration;

use duration::parse_duration;
use std::time::Instant;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(text) = str::from_utf8(input) else { return };
    let Ok(duration) = parse_duration(text) else { return };
    assert!(Instant::now().checked_add(duration).is_some());
    assert_eq!(parse_duration(&format!("{}ns", duration.as_nanos())), Ok(duration));
    assert_eq!(parse_duration(&humantime::format_duration(duration).to_string()), Ok(duration));
});
