//! The one line that a caller sends.

use super::Refusal;

/// The longest request, with its newline.
pub const LONGEST: usize = 128;

/// Thread ids are as the caller's PID namespace numbers them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Pin { thread: u32, core: Option<usize>, priority: Option<u32> },
    Release { thread: u32 },
}

impl Request {
    /// The line must begin with the nonce that its connection was greeted with.
    pub fn parse(line: &[u8], nonce: &str) -> Result<Self, Refusal> {
        fn optional<T: std::str::FromStr>(word: &str) -> Option<Option<T>> {
            if word == "any" { Some(None) } else { word.parse().ok().map(Some) }
        }
        let parse = || match str::from_utf8(line).ok()?.split(' ').collect::<Vec<_>>()[..] {
            [echo, "pin", thread, core, priority] if echo == nonce => Some(Self::Pin {
                thread: thread.parse().ok()?,
                core: optional(core)?,
                priority: optional(priority)?,
            }),
            [echo, "release", thread] if echo == nonce => {
                Some(Self::Release { thread: thread.parse().ok()? })
            }
            _ => None,
        };
        parse().ok_or("the request is malformed; use `deltalock pin` or the library".into())
    }
}
