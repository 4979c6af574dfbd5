//! Numbers and processes as people read them.

use crate::cores::Cores;
use crate::output::escape;
use deltalock::internal::Participant;
use deltalock_layout::Kind;
use std::time::Duration;

/// Three significant digits at most, without trailing zeros.
pub fn round(value: f64) -> String {
    let decimals = match value {
        ..10.0 => 2,
        ..100.0 => 1,
        _ => return format!("{value:.0}"),
    };
    format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// `value` in the smallest unit that suits it. Each of `steps` is a unit and how many of it make the next.
fn scaled(value: u64, steps: &[(&str, f64)], last: &str) -> String {
    let mut value = value as f64;
    for (unit, step) in steps {
        if value.round() < *step {
            return round(value) + unit;
        }
        value /= step;
    }
    round(value) + last
}

pub fn nanos(nanos: u64) -> String {
    let steps =
        [(" ns", 1e3), (" µs", 1e3), (" ms", 1e3), (" s", 60.0), (" min", 60.0), (" h", 24.0)];
    scaled(nanos, &steps, " days")
}

pub fn duration(duration: Duration) -> String {
    nanos(duration.as_nanos().try_into().unwrap_or(u64::MAX))
}

pub fn bytes(bytes: u64) -> String {
    scaled(bytes, &[(" B", 1024.0), (" KiB", 1024.0), (" MiB", 1024.0)], " GiB")
}

/// A count, exact up to five digits and else with a suffix, as in `1.23M`.
pub fn count(count: u64) -> String {
    match count {
        ..100_000 => count.to_string(),
        _ => scaled(count, &["", "k", "M", "G", "T", "P"].map(|unit| (unit, 1e3)), "E"),
    }
}

pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

pub fn percent(part: u64, whole: u64) -> String {
    match 100.0 * part.min(whole) as f64 / whole.max(1) as f64 {
        share if part != 0 && share < 0.01 => "<0.01%".into(),
        share => round(share) + "%",
    }
}

/// A quantile such as 0.999 as `p99.9`.
pub fn percentile(quantile: f64) -> String {
    format!("p{}", (quantile * 1e8).round() / 1e6)
}

/// Ascending cores as `core 3` or `cores 0-2,5`.
pub fn cores(cores: &[usize]) -> String {
    match cores {
        [] => "no cores".into(),
        [only] => format!("core {only}"),
        _ => format!("cores {}", Cores(cores.to_vec())),
    }
}

/// A process id. `local` is its id in the reader's PID namespace, and `own` its id in `namespace`. Only
/// a local id follows the word "pid", because somebody may pass that number to kill(1).
pub fn pid(local: Option<u32>, own: u32, namespace: u64) -> String {
    match (local, namespace) {
        (Some(pid), _) => format!("pid {pid}"),
        (None, 0) => format!("a process in an unknown PID namespace ({own} there)"),
        (None, _) => format!("a process in PID namespace {namespace} ({own} there)"),
    }
}

pub fn process(who: &Participant) -> String {
    pid(who.pid, who.namespace_pid, who.pid_namespace)
}

/// A process with its command line, if that is known.
pub fn process_and_command(who: &Participant) -> String {
    match who.command.as_str() {
        "" => process(who),
        command => format!("{}: {}", process(who), escape(command)),
    }
}

/// An object's kind. `None` stands for one that a later release added.
pub fn kind(kind: Option<Kind>) -> &'static str {
    kind.map_or("unknown", Kind::name)
}

/// An object's name for a table. It is quoted unless it is one plain word, so that no name can pass
/// for further cells or for another row.
pub fn name(name: &str) -> String {
    let quoted = quoted(name.as_bytes());
    let is_plain = quoted.len() == name.len() + 2 && !quoted.contains(char::is_whitespace);
    if is_plain { name.to_owned() } else { quoted }
}

/// Users' text in quotes that it cannot close.
pub fn quoted(text: &[u8]) -> String {
    let mut inner = Vec::new();
    for &byte in text {
        if matches!(byte, b'"' | b'\\') {
            inner.push(b'\\');
        }
        inner.push(byte);
    }
    format!("\"{}\"", escape(inner))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_short_and_roll_over_to_the_next_unit() {
        let times = [0, 999, 1_000, 1_250, 156_400, 999_999, 59_900_000_000, u64::MAX].map(nanos);
        assert_eq!(
            times,
            ["0 ns", "999 ns", "1 µs", "1.25 µs", "156 µs", "1 ms", "1 min", "213504 days"]
        );
        let counts = [0, 99_999, 100_000, 1_234_567, u64::MAX].map(count);
        assert_eq!(counts, ["0", "99999", "100k", "1.23M", "18.4E"]);
        assert_eq!([64, 6 << 20].map(bytes), ["64 B", "6 MiB"]);
        let shares = [(0, 0), (1, 3), (1, 1 << 40), (9, 2)].map(|(a, b)| percent(a, b));
        assert_eq!(shares, ["0%", "33.3%", "<0.01%", "100%"]);
        assert_eq!([0.5, 0.999, 0.9999].map(percentile), ["p50", "p99.9", "p99.99"]);
        assert_eq!(cores(&[0, 1, 2, 5, 7, 8]), "cores 0-2,5,7-8");
    }

    #[test]
    fn text_cannot_leave_its_quotes() {
        assert_eq!(quoted(b"a\" \\\n\xff"), r#""a\" \\\n\xff""#);
    }
}
