//! Durations with units, such as `5s` and `1m30.5s`.

use std::time::Duration;

/// The terms are added up here, because humantime panics on a sum of exactly 2^64 seconds.
pub fn parse_with_units(text: &str) -> Option<Duration> {
    let ends_unit = |a: &u8, b: &u8| a.is_ascii_alphabetic() && !b.is_ascii_alphabetic();
    let terms = text.trim().as_bytes().chunk_by(|a, b| !ends_unit(a, b));
    terms
        .map(|term| humantime::parse_duration(str::from_utf8(term).ok()?).ok())
        .reduce(|sum, term| sum?.checked_add(term?))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_add_up_and_too_great_a_sum_is_refused() {
        assert_eq!(parse_with_units(" 1m30.5s 2 µs "), Some(Duration::from_micros(90_500_002)));
        assert_eq!(parse_with_units("18446744073709551615s 999999999ns"), Some(Duration::MAX));
        for text in ["", "5", "1m s", "18446744073709551615s1000ms", "18446744073709551615.5s 0.5s"]
        {
            assert_eq!(parse_with_units(text), None, "{text}");
        }
    }
}
