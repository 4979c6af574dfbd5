//! Reads bytes as a segment, and checks all that `status` and `/metrics` make of them.

use crate::scene::scratch;
use crate::status::show::{Limits, json, metrics, screen};
use crate::status::{HoldAges, Observation};
use deltalock_layout::lock_bytes::{DAEMON, FIRST_COOKIE};
use libc::timespec;
use nix::fcntl::{FcntlArg, fcntl};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

/// All the processes of the segment seem to be there, and so does a daemon if the lowest bit of
/// `flags` is set. The highest two choose the output.
pub fn check(segment: &[u8], flags: u8) {
    static FILE: LazyLock<(File, String)> = LazyLock::new(|| {
        console::set_colors_enabled(false);
        let path = scratch("segment");
        let file = File::create_new(&path).unwrap();
        lock(&file, FIRST_COOKIE, 0, true);
        (file, path)
    });
    let (file, path) = &*FILE;
    file.write_all_at(segment, 0).and_then(|()| file.set_len(segment.len() as u64)).unwrap();
    lock(file, DAEMON, 1, flags & 1 != 0);

    let seen = match Observation::take(path, &mut HoldAges::default(), |_| true) {
        Ok(seen) => seen,
        Err(error) => {
            screen::render_failure(path, &error).iter().for_each(|line| check_line(line));
            return check_json(&json::render_failure(&error));
        }
    };
    let show = |limits| screen::render(&seen, limits).iter().for_each(|line| check_line(line));
    match flags >> 6 {
        0 => show(Limits::NONE),
        1 => show(Limits { objects: 3, processes: 1, width: 40 }),
        2 => check_json(&json::render(&seen)),
        _ => check_metrics(&metrics::render(Some(seen), Vec::new())),
    }
}

fn lock(file: &File, l_start: i64, l_len: i64, held: bool) {
    let l_type = if held { libc::F_WRLCK } else { libc::F_UNLCK } as i16;
    let range = libc::flock { l_type, l_whence: 0, l_start, l_len, l_pid: 0 };
    fcntl(file, FcntlArg::F_OFD_SETLK(&range)).unwrap();
}

fn check_line(line: &str) {
    let reorders = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    assert!(!line.contains(|c: char| c.is_control() || reorders(c)), "{line:?}");
}

fn check_json(line: &str) {
    check_line(line);
    serde_json::from_str::<serde::de::IgnoredAny>(line).unwrap();
}

fn check_metrics(scrape: &str) {
    let samples = scrape.split_terminator('\n').filter(|line| !line.starts_with('#'));
    samples.for_each(|line| assert!(sample(line).is_some_and(f64::is_finite), "{line:?}"));
}

/// The value of a line in Prometheus's format, if its labels are well formed.
fn sample(line: &str) -> Option<f64> {
    let is_name = |c: char| c.is_ascii_lowercase() || c == '_';
    let mut rest = line.trim_start_matches(is_name);
    while let Some(label) = rest.strip_prefix(['{', ',']) {
        let mut text = label.trim_start_matches(is_name).strip_prefix("=\"")?.chars();
        loop {
            match text.next().filter(|c| !c.is_control())? {
                '"' => break,
                '\\' => _ = text.next().filter(|c| matches!(c, '"' | '\\' | 'n'))?,
                _ => {}
            }
        }
        rest = text.as_str();
    }
    rest.trim_start_matches('}').strip_prefix(' ')?.parse().ok()
}

/// Takes the place of libc's, by which the reader pauses before a second look. Nothing changes
/// between its looks here.
#[unsafe(no_mangle)]
extern "C" fn clock_nanosleep(_: i32, _: i32, _: *const timespec, _: *mut timespec) -> i32 {
    0
}
