//! The daemon's report. The input is a byte of flags, and then all that follows the checksum.

#![no_main]

use deltalock_fuzz::{Report, outputs, scene};
use deltalock_layout::{Header, Health};
use std::mem::offset_of;
use std::sync::LazyLock;

static EMPTY: LazyLock<Vec<u8>> = LazyLock::new(scene::empty);
const DELTA: usize = offset_of!(Header, health.delta_ns);
const REPORT: usize = offset_of!(Header, health.report);
const ROOM: usize = size_of::<Health>() - offset_of!(Health, report);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&flags, body)) = input.split_first() else { return };
    let _ = Report::decode(&seal(body));
    let mut body = body.to_vec();
    body.resize(ROOM - 8, 0);
    let area = seal(&body);
    if let Ok(report) = Report::decode(&area) {
        check_round_trip(report);
    }
    let mut segment = EMPTY.clone();
    segment[DELTA] = flags & 2;
    segment[REPORT..][..ROOM].copy_from_slice(&area);
    outputs::check(&segment, flags);
});

fn seal(body: &[u8]) -> Vec<u8> {
    [&deltalock::internal::hash(body.iter().copied()).to_le_bytes(), body].concat()
}

/// Only the end of a long reason and the list of the last grants may be lost.
fn check_round_trip(mut report: Report) {
    let again = Report::decode(&report.encode()).unwrap();
    if let Some(reason) = &mut report.scheduling.degraded {
        reason.truncate((0..=320).rfind(|&end| reason.is_char_boundary(end)).unwrap());
    }
    let (pinning, listed) = (&mut report.pinning, again.pinning.grants.len());
    pinning.unlisted_grants = pinning.total_grants() - listed as u64;
    pinning.grants.truncate(listed);
    assert_eq!(report, again);
}
