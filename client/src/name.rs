//! Objects' names, and how one that does not fit in a segment is stored.

use crate::{Error, Result};
use deltalock_layout::MAX_NAME;
use sha2::{Digest, Sha256};
use std::borrow::Cow;
use std::fmt::Write;

/// Linux's `PATH_MAX`.
const LONGEST: usize = 4096;
// A short form is part of the format: the start, `…`, the end, `#` and a digest in hexadecimal.
const START: usize = 80;
const END: usize = 139;
const DIGEST: usize = 16;
const _: () = assert!(START + "…".len() + END + "#".len() + 2 * DIGEST == MAX_NAME);

/// Whether a segment can hold this name as it is.
pub fn is_storable(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && !name.chars().any(char::is_control)
}

/// The name under which an object is stored and shown: itself if that can be, else a short form.
/// A short form is a name like any other, so every release can show it and open the object by it.
pub fn stored_name(name: &[u8]) -> Result<Cow<'_, str>> {
    let text = str::from_utf8(name).ok();
    if let Some(text) = text.filter(|text| is_storable(text)) {
        return Ok(text.into());
    }
    let is_path = name.contains(&b'/') && !name.contains(&0);
    let shown = abridge(name);
    let reason = match text {
        Some("") => "it is empty; use 1 to 255 bytes",
        _ if name.len() > if is_path { LONGEST } else { MAX_NAME } => {
            "it is too long; use at most 255 bytes, or 4096 bytes in a path with a slash"
        }
        None if !is_path => "it is not UTF-8, as only a path with a slash need not be",
        _ if !is_path => "it contains a control character; leave that out",
        _ => {
            let mut short = shown + "#";
            for byte in &Sha256::digest(name)[..DIGEST] {
                let _ = write!(short, "{byte:02x}");
            }
            return Ok(short.into());
        }
    };
    let name = text.filter(|text| text.len() <= MAX_NAME).map_or(shown, str::to_owned);
    Err(Error::InvalidName { name, reason })
}

/// The name with `\xNN` for each byte that cannot be shown, and without its middle if it is long.
fn abridge(name: &[u8]) -> String {
    let escape = |bytes: &[u8], text: &mut String| {
        bytes.iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    };
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c.is_control() {
                true => escape(c.encode_utf8(&mut [0; 4]).as_bytes(), &mut text),
                false => text.push(c),
            }
        }
        escape(chunk.invalid(), &mut text);
    }
    if text.len() > START + "…".len() + END {
        let start = (0..=START).rfind(|&at| text.is_char_boundary(at)).unwrap_or(0);
        let end = (text.len() - END..).find(|&at| text.is_char_boundary(at)).unwrap_or(start);
        text.replace_range(start..end, "…");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_forms_never_change() {
        let long = format!("/data/{}model.lock", "directory/".repeat(40));
        let short = format!(
            "{}…{}#ec77dac52b554f18532ece91c37f56b2",
            &long[..80],
            &long[long.len() - 139..]
        );
        assert_eq!(stored_name(long.as_bytes()).unwrap(), short);
        assert_eq!(
            stored_name(b"/caf\xe9\n").unwrap(),
            r"/caf\xe9\x0a#9e88c75319cccfe8b2b1b54927fed49d"
        );
    }

    #[test]
    fn every_path_has_a_stored_name_of_its_own() {
        let (mut random, mut seen) =
            (fastrand::Rng::with_seed(1), std::collections::HashSet::new());
        let parts: [&[u8]; 5] = [b"a", "é".as_bytes(), "🔒".as_bytes(), b"\n", b"\xff"];
        for length in (1..400).chain(LONGEST - 8..=LONGEST) {
            let kinds = random.usize(1..=parts.len());
            let rest = std::iter::repeat_with(|| parts[random.usize(..kinds)]).flatten();
            let mut name: Vec<u8> = b"/".iter().chain(rest).copied().take(length).collect();
            for middle in [b'x', b'y'].into_iter().filter(|_| length > 1) {
                name[length / 2] = middle;
                let stored = stored_name(&name).unwrap().into_owned();
                assert_eq!(stored_name(stored.as_bytes()).unwrap(), stored);
                assert!(is_storable(&stored) && seen.insert(stored));
            }
        }
    }
}
