//! Writing to standard output and error. Unlike `println!`, nothing here panics on a closed pipe.

use crate::failure::{Failure, Outcome};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use std::fmt::{self, Write as _};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;

const BROKEN_PIPE: u8 = 128 + libc::SIGPIPE as u8;

/// Writes to standard output at once. If the reader has gone, the failure is silent and has the
/// status of a death by SIGPIPE.
pub fn write(bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(Failure::new(BROKEN_PIPE, "")),
        written => written.map_err(Failure::os("write to standard output")),
    }
}

/// As [`write`], with a newline.
pub fn line(text: impl fmt::Display) -> Result<(), Failure> {
    write(format!("{text}\n"))
}

/// Writes a user's value and a newline: as it is for a program, and escaped for a terminal.
pub fn value(bytes: &[u8]) -> Result<(), Failure> {
    if io::stdout().is_terminal() { line(escape(bytes)) } else { write([bytes, b"\n"].concat()) }
}

/// JSON as one line, with `\u` escapes for all that [`escape`] keeps from a terminal.
pub fn json(value: &impl serde::Serialize) -> String {
    let mut text = String::new();
    for c in serde_json::to_string(value).expect("every key is a string").chars() {
        if c.is_control() || changes_layout(c) {
            let _ = write!(text, "\\u{:04x}", u32::from(c));
        } else {
            text.push(c);
        }
    }
    text
}

/// Starts a thread that ends the process when the reader of standard output goes away. A command that
/// writes nothing for hours would not notice otherwise. If no thread can be started, the process
/// still ends at its next write.
pub fn exit_when_unread() {
    let _ = std::thread::Builder::new().spawn(|| {
        let stdout = io::stdout();
        let mut fds = [PollFd::new(stdout.as_fd(), PollFlags::empty())];
        while poll(&mut fds, PollTimeout::NONE) == Err(Errno::EINTR) {}
        if fds[0].revents().is_some_and(|events| events.contains(PollFlags::POLLERR)) {
            std::process::exit(BROKEN_PIPE.into());
        }
    });
}

/// The rows and columns of standard output, if it is a terminal.
pub fn terminal_size() -> Option<(usize, usize)> {
    let term = console::Term::stdout();
    term.is_term().then(|| term.size()).map(|(rows, columns)| (rows.into(), columns.into()))
}

/// Writes "deltalock: MESSAGE" to standard error, if it can.
pub fn warn(message: impl fmt::Display) {
    let _ = io::stderr().write_all(format!("deltalock: {message}\n").as_bytes());
}

/// Prints the message of a failure, and returns the exit status.
pub fn report(outcome: Outcome) -> u8 {
    outcome.unwrap_or_else(|failure| {
        if !failure.message.is_empty() {
            warn(failure.message);
        }
        failure.code
    })
}

/// Users' text as one line that cannot command a terminal or reorder what is around it. Control
/// characters and bytes that are not UTF-8 become escapes such as `\n`, `\u{1b}` and `\xff`.
pub fn escape(text: impl AsRef<[u8]>) -> String {
    let mut escaped = String::new();
    for chunk in text.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || changes_layout(c) {
                escaped.extend(c.escape_default());
            } else {
                escaped.push(c);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(escaped, "\\x{byte:02x}");
        }
    }
    escaped
}

/// Unicode's line and paragraph separators, and its `Bidi_Control` characters.
fn changes_layout(c: char) -> bool {
    matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::escape;

    #[test]
    fn only_what_could_command_a_terminal_is_escaped() {
        assert_eq!(escape(r#"Δ "a\b" 日本"#), r#"Δ "a\b" 日本"#);
        assert_eq!(escape("a\n\x1b[2J\u{9b}\u{202e}"), r"a\n\u{1b}[2J\u{9b}\u{202e}");
        assert_eq!(escape(b"a\xff\xc3"), r"a\xff\xc3");
    }
}
