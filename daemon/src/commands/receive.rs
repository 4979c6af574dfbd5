//! `deltalock receive`.

use super::messages::{QueueArg, inherited};
use crate::args::SegmentArg;
use crate::failure::{Failure, Outcome};
use crate::output;
use crate::run::{self, Claim, Job, RunFlags, WaitFlags};
use crate::sys::signals::killed_by;
use clap::ValueHint;
use std::ffi::OsString;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::time::Instant;

const AFTER_HELP: &str = "\
The command sees DELTALOCK_ATTEMPT, which is 1 unless earlier receivers died or gave the message back.

The exit status is the command's, or 128 + the signal that killed it; 1 or the -E value if no message
came in time; 124 after --max-time; 69 if the command cannot be run; 141 if the reader of standard
output has gone; else another sysexits.h code.

Examples:
  deltalock receive -w 5 jobs > job.txt
  while :; do deltalock receive jobs -- ./work; done";

/// Print a queue's oldest message, or give it to a command
///
/// The message is done once it has been written out whole, or once the command has exited with 0.
/// In every other case it goes back to the front of the queue. If this process is killed, all that
/// it started is killed before another command gets that message.
#[derive(clap::Args)]
#[command(after_long_help = AFTER_HELP)]
pub struct Args {
    #[command(flatten)]
    wait: WaitFlags,

    #[command(flatten)]
    run: RunFlags,

    #[command(flatten)]
    queue: QueueArg,

    /// A command that gets the message as its standard input
    #[arg(last = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let Self { wait, run, queue, command } = self;
        if !command.is_empty() {
            let QueueArg { name, capacity, message_size } = queue;
            let words = [vec![name, "--".into()], command].concat();
            let claim = Claim::Message { capacity, message_size };
            return run::run(segment, &Job::command(&words, claim, wait, run)?);
        }
        if run.close || run.wait_children || run.max_time.is_some() {
            return Err(Failure::usage(
                "-o, --max-time and --wait-children need a command after --",
            ));
        }
        print(segment, &queue, &wait)
    }
}

fn print(segment: &SegmentArg, queue: &QueueArg, wait: &WaitFlags) -> Outcome {
    let began = Instant::now();
    let mut out = inherited(io::stdout()).map_err(write_failure)?;
    let queue = queue.open(segment, wait.options(began));
    let queue = queue.map_err(|failure| wait.as_given_up(failure, began))?;
    let Some(message) = queue.receive_with(wait.rest_since(began))? else {
        return Ok(wait.give_up("a message"));
    };
    wait.report("a message", began);
    let written = match out.is_terminal() {
        true => out.write_all(as_text(&message).as_bytes()),
        false => out.write_all(&message),
    };
    written.map_err(write_failure)?;
    message.done();
    Ok(0)
}

/// As for any other output, a reader that has gone gives the status of a death by SIGPIPE, in silence.
fn write_failure(error: io::Error) -> Failure {
    match error.kind() {
        ErrorKind::BrokenPipe => Failure::new(killed_by(libc::SIGPIPE), ""),
        _ => Failure::os("write to standard output")(error),
    }
}

/// The message as whole lines that cannot command a terminal.
fn as_text(message: &[u8]) -> String {
    let lines = message.strip_suffix(b"\n").unwrap_or(message).split(|&byte| byte == b'\n');
    lines.map(|line| output::escape(line) + "\n").collect()
}
