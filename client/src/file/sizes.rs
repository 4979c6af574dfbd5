//! The capacities of a new segment, from its creator and from the environment.

use super::access::variable;
use crate::{Error, Result};
use deltalock_layout::{Capacity, Geometry};

/// The capacities that a caller asks for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sizes {
    /// How many threads can take part at once.
    pub threads: Option<usize>,
    /// How many named objects there can be.
    pub objects: Option<usize>,
    /// How many bytes of data the objects can have together.
    pub data_bytes: Option<usize>,
}

impl Sizes {
    /// Fills in from the size variables what the caller has left out.
    pub(crate) fn or_variables(self) -> Result<Self> {
        let max = Capacity::MAX;
        let count = |given: Option<usize>, name, most: usize| {
            let parse = |text: &str| text.parse().ok().filter(|count| (1..=most).contains(count));
            or_variable(given, name, parse, &format!("a number from 1 to {most}"))
        };
        let size = |text: &str| parse_size(text).filter(|&bytes| bytes <= max.data_bytes);
        let wanted = "a number of bytes, or a size such as 64M, of at most 1G";
        Ok(Self {
            threads: count(self.threads, "DELTALOCK_THREADS", max.threads)?,
            objects: count(self.objects, "DELTALOCK_OBJECTS", max.objects)?,
            data_bytes: or_variable(self.data_bytes, "DELTALOCK_DATA", size, wanted)?,
        })
    }

    /// The geometry that has these sizes, and those of `rest` where none is given.
    pub(crate) fn geometry(self, rest: Capacity) -> Result<Geometry> {
        let capacity = Capacity {
            threads: self.threads.unwrap_or(rest.threads),
            objects: self.objects.unwrap_or(rest.objects),
            data_bytes: self.data_bytes.unwrap_or(rest.data_bytes),
        };
        Geometry::new(capacity).ok_or_else(|| {
            let Capacity { threads, objects, data_bytes } = Capacity::MAX;
            Error::InvalidArgument(format!(
                "a segment holds 1 to {threads} threads and 1 to {objects} objects, and starts with \
                 up to {data_bytes} bytes of data; if no size is given, its data grows on demand"
            ))
        })
    }
}

fn or_variable(
    given: Option<usize>,
    name: &str,
    parse: impl Fn(&str) -> Option<usize>,
    wanted: &str,
) -> Result<Option<usize>> {
    let (None, Some(text)) = (given, variable(name)) else { return Ok(given) };
    let invalid = || Error::InvalidArgument(format!("{name}={text:?} will not do: give {wanted}"));
    parse(&text).map(Some).ok_or_else(invalid)
}

/// Reads a whole number of bytes, which may end in K, M or G for a power of 1,024.
pub fn parse_size(text: &str) -> Option<usize> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let unit = match unit.to_ascii_lowercase().as_str() {
        "" => 1,
        "k" | "kib" => 1 << 10,
        "m" | "mib" => 1 << 20,
        "g" | "gib" => 1 << 30,
        _ => return None,
    };
    digits.parse::<usize>().ok()?.checked_mul(unit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_powers_of_1024() {
        assert_eq!(["0", "12", "2k", "6MiB"].map(parse_size), [0, 12, 2048, 6 << 20].map(Some));
        for text in ["", "M", "-1", "1.5M", "1T", "99999999999999G"] {
            assert!(parse_size(text).is_none(), "{text}");
        }
    }
}
