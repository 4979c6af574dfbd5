//! `deltalock send`.

use super::messages::{QueueArg, inherited};
use crate::args::SegmentArg;
use crate::failure::{Failure, Outcome, code};
use crate::run::WaitFlags;
use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::time::Instant;

/// An input that is too large is measured only this far, since it may have no end.
const LONGEST_MEASURED: u64 = 1 << 30;

const AFTER_HELP: &str = "\
The exit status is 0 once the message is in the queue, and with any other nothing was sent: 1 or the
-E value if there was no room in time; 65 if the message is too large or the queue has other sizes;
else another sysexits.h code.

Examples:
  deltalock send jobs photo-17.jpg
  deltalock send --capacity 8 --message-size 16M frames < frame.raw";

/// Put a message in a queue, whole or not at all
///
/// It waits while the queue is full. The queue is created if need be, and keeps its messages when no
/// process has it open.
#[derive(clap::Args)]
#[command(after_long_help = AFTER_HELP)]
pub struct Args {
    #[command(flatten)]
    wait: WaitFlags,

    #[command(flatten)]
    queue: QueueArg,

    /// The message, to which no newline is added [default: all of standard input]
    #[arg(allow_negative_numbers = true)]
    text: Option<OsString>,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let Self { wait, queue, text } = self;
        let began = Instant::now();
        let opened = queue.open(segment, wait.options(began));
        let opened = opened.map_err(|failure| wait.as_given_up(failure, began))?;
        // The message is read before room is reserved, so that a slow writer takes none from others.
        let message = match text {
            Some(text) => text.into_vec(),
            None => read_message(&queue.name, opened.message_size() as u64)?,
        };
        let is_sent = opened.send_with(&message, wait.rest_since(began))?;
        if is_sent {
            wait.report("room", began);
        }
        Ok(if is_sent { 0 } else { wait.give_up("room") })
    }
}

/// Reads standard input to its end, and keeps no more than `limit` bytes in memory.
fn read_message(name: &OsString, limit: u64) -> Result<Vec<u8>, Failure> {
    let mut message = Vec::new();
    let excess = inherited(io::stdin()).and_then(|input| {
        let is_full = (&input).take(limit + 1).read_to_end(&mut message)? as u64 > limit;
        is_full.then(|| io::copy(&mut input.take(LONGEST_MEASURED), &mut io::sink())).transpose()
    });
    let Some(excess) = excess.map_err(Failure::os("read standard input"))? else {
        return Ok(message);
    };
    let (size, or_more) =
        (limit + 1 + excess, if excess == LONGEST_MEASURED { " or more" } else { "" });
    Err(Failure::new(
        code::DATA,
        format_args!(
            "a message of {size} bytes{or_more} is too large for the queue {name:?}, whose messages \
             have at most {limit}; use a new queue with a larger --message-size"
        ),
    ))
}
