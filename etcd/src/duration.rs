//! Durations with units, such as `5s` and `1m30.5s`. The command's flags are read by this too.

use std::time::Duration;

const EXPECTED: &str = "give one like 5s, 250ms, 10us or 1h30m";

/// Units may be in any letter case. A bare `M` is refused, because it means minutes to some
/// programs and months to others. The error says what to write instead.
pub fn parse_with_units(text: &str) -> Result<Duration, &'static str> {
    let ends_unit = |a: &u8, b: &u8| a.is_ascii_alphabetic() && !b.is_ascii_alphabetic();
    let terms = text.trim().as_bytes().chunk_by(|a, b| !ends_unit(a, b));
    // The terms are added up here, because humantime panics on a sum of exactly 2^64 seconds.
    terms
        .map(|term| parse_term(str::from_utf8(term).map_err(|_| EXPECTED)?))
        .reduce(|sum, term| sum?.checked_add(term?).ok_or(EXPECTED))
        .unwrap_or(Err(EXPECTED))
}

fn parse_term(term: &str) -> Result<Duration, &'static str> {
    let duration = humantime::parse_duration(&term.to_ascii_lowercase()).map_err(|_| EXPECTED)?;
    match term.strip_suffix('M') {
        Some(_) => Err("M could mean minutes or months; write m or min for minutes, or months"),
        None => Ok(duration),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_add_up_and_too_great_a_sum_is_refused() {
        assert_eq!(parse_with_units(" 1m30.5s 2 µs "), Ok(Duration::from_micros(90_500_002)));
        assert_eq!(parse_with_units("18446744073709551615s 999999999ns"), Ok(Duration::MAX));
        for text in ["", "5", "1m s", "18446744073709551615s1000ms", "18446744073709551615.5s 0.5s"]
        {
            assert_eq!(parse_with_units(text), Err(EXPECTED), "{text}");
        }
    }

    #[test]
    fn units_take_any_case_but_a_bare_capital_m() {
        for text in ["5S", "5MS", "5Ms", "2MIN", "1H30m", "1D", "3 Hours", "1MONTH", "7US"] {
            let duration = parse_with_units(text);
            assert!(
                duration.is_ok() && duration == parse_with_units(&text.to_lowercase()),
                "{text}"
            );
        }
        for text in ["5M", "0.5 M", "1H30M", "1M30S"] {
            assert!(parse_with_units(text).unwrap_err().contains("minutes or months"), "{text}");
        }
    }
}
