//! Durations on the command line.

use deltalock_etcd::internal::parse_with_units;
use std::time::Duration;

/// Seconds as flock(1) takes them (`5`, `0.5`, `.5`, `0,5`, `1e-3`), or numbers with units
/// (`250ms`, `10us`, `1.5m`, `1h30m`) in any letter case, except for the ambiguous `M`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = text.trim().replace(',', ".");
    let duration = match text.parse::<f64>() {
        Ok(seconds) if seconds >= 0.0 && seconds.is_finite() => {
            Duration::try_from_secs_f64(seconds.abs()).unwrap_or(Duration::MAX)
        }
        Ok(_) => {
            return Err(
                "give seconds, such as 5 or 0.5, or a number with a unit, such as 250ms".into()
            );
        }
        Err(_) => parse_with_units(&text)?,
    };
    // Longer than anybody waits, and short enough to add to any clock.
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
    Ok(duration.min(CENTURY))
}

/// A parser of durations of at least that many milliseconds.
pub fn at_least<const MS: u128>(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text)?;
    if duration.as_millis() < MS { Err(format!("give at least {MS}ms")) } else { Ok(duration) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seconds_and_units_are_read() {
        for (text, nanos) in [
            ("5", 5_000_000_000),
            ("0", 0),
            ("0.5", 500_000_000),
            ("0,5", 500_000_000),
            (".007", 7_000_000),
            ("1e-3", 1_000_000),
            ("250ms", 250_000_000),
            ("10us", 10_000),
            ("10µs", 10_000),
            ("1ns", 1),
            ("5MS", 5_000_000),
            ("1,5s", 1_500_000_000),
            ("2m", 120_000_000_000),
            ("1m30s", 90_000_000_000),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_nanos(nanos)), "{text}");
        }
    }

    #[test]
    fn nonsense_is_refused_and_huge_values_fit_a_clock() {
        for text in ["", "-1", "-1s", "nan", "inf", "soon", "5 parsecs", "1.2.3", "ms", "5M"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        assert!(parse_duration("18446744073709551615s 1000ms").is_err());
        assert!(std::time::Instant::now().checked_add(parse_duration("1e300").unwrap()).is_some());
    }
}
