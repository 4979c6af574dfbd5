//! A pattern for objects' names, in the shell's notation.

use std::ops::RangeInclusive;
use std::str::Chars;

/// `*` matches any text, `?` any character, and `[a-z]` or `[!a-z]` a character that is or is not in
/// the list. A backslash makes the next character an ordinary one. Slashes and dots are not special.
#[derive(Clone, Debug)]
pub struct Pattern(Vec<Piece>);

#[derive(Clone, Debug)]
enum Piece {
    AnyText,
    Character { ranges: Vec<RangeInclusive<char>>, is_negated: bool },
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let only = |c| Piece::Character { ranges: vec![c..=c], is_negated: false };
        let (mut rest, mut pieces) = (text.chars(), Vec::new());
        while let Some(c) = rest.next() {
            pieces.push(match c {
                '*' => Piece::AnyText,
                '?' => Piece::Character { ranges: Vec::new(), is_negated: true },
                '[' if rest.as_str().contains("[:") => {
                    return Err(
                        "classes such as [:digit:] are not supported; give a range such as 0-9",
                    );
                }
                '[' => list(&mut rest).ok_or("a [ has no ]; write \\[ for the character itself")?,
                '\\' => only(rest.next().ok_or("it ends in a backslash; write two for one")?),
                _ => only(c),
            });
        }
        Ok(Self(pieces))
    }

    /// Whether the pattern matches the whole of `name`.
    pub fn matches(&self, name: &str) -> bool {
        let name: Vec<_> = name.chars().collect();
        // `ends[n]` says whether the pieces so far can match the first `n` characters.
        let mut ends = vec![false; name.len() + 1];
        ends[0] = true;
        for piece in &self.0 {
            match piece {
                Piece::AnyText => (1..ends.len()).for_each(|n| ends[n] |= ends[n - 1]),
                Piece::Character { ranges, is_negated } => {
                    for (n, c) in name.iter().enumerate().rev() {
                        let is_listed = ranges.iter().any(|range| range.contains(c));
                        ends[n + 1] = ends[n] && is_listed != *is_negated;
                    }
                    ends[0] = false;
                }
            }
        }
        ends[name.len()]
    }
}

/// Reads what follows a `[`. A `]` that comes first is a member of the list, and so is a last `-`.
fn list(rest: &mut Chars<'_>) -> Option<Piece> {
    let is_negated = rest.as_str().starts_with(['!', '^']);
    if is_negated {
        rest.next();
    }
    let member = |rest: &mut Chars<'_>| match rest.next()? {
        '\\' => rest.next(),
        c => Some(c),
    };
    let mut ranges = Vec::new();
    while ranges.is_empty() || !rest.as_str().starts_with(']') {
        let first = member(rest)?;
        let is_range = rest.as_str().starts_with('-') && !rest.as_str().starts_with("-]");
        ranges.push(first..=if is_range { rest.next().and_then(|_| member(rest))? } else { first });
    }
    rest.next();
    Some(Piece::Character { ranges, is_negated })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_names() {
        for (pattern, name, expected) in [
            ("job-*", "job-", true),
            ("job-*", "a job-1", false),
            ("*.lock", "/run/.a.lock", true),
            ("*a*b", "aab ab", true),
            ("*a*b", "aab a", false),
            ("caf?", "café", true),
            ("?", "ab", false),
            ("[a-cx]1", "b1", true),
            ("[!a-c]", "b", false),
            ("[]-]", "-", true),
            (r"\*", "*", true),
            (r"\*", "a", false),
            ("", "a", false),
        ] {
            assert_eq!(
                Pattern::parse(pattern).unwrap().matches(name),
                expected,
                "{pattern} {name}"
            );
        }
        for pattern in ["[a", "[]", "a\\", "[[:digit:]]"] {
            assert!(Pattern::parse(pattern).is_err(), "{pattern}");
        }
    }
}
