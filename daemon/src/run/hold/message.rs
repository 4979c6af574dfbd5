//! A message of a queue, which the guardian keeps while a command works on it.

use super::{Attempt, Hold, Miss};
use crate::failure::{Failure, code};
use crate::run::job::Job;
use deltalock::{Message, Queue, Segment, Wait};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::dup2_stdin;
use std::fs::File;
use std::os::unix::fs::FileExt;

struct Delivery<'a> {
    message: Message<'a>,
    /// Its cell in the queue. Like a permit's index, it tells the marker which commands exclude this one.
    cell: usize,
}

/// Waits for a message, and makes it the standard input of this process and so of the command.
pub fn take<'h>(job: &Job, segment: &Segment, queue: &'h Queue, wait: Wait<'_>) -> Attempt<'h> {
    // The input is a file and not a pipe. So nobody has to feed it while the command runs, and a
    // command can never take a part of the message for the whole because its feeder died.
    let input = memfd_create("message", MFdFlags::MFD_CLOEXEC);
    let input = File::from(input.map_err(Failure::os("make a file for the message"))?);
    let message = queue.receive_with(wait)?.ok_or(Miss::GivenUp)?;
    input.write_all_at(&message, 0).map_err(Failure::os("copy the message for the command"))?;
    dup2_stdin(&input).map_err(Failure::os("give the message to the command"))?;
    let damaged = || Failure::new(code::DATA, format_args!("the queue {:?} is damaged", job.name));
    let cell = segment.show_command_with_message(&job.name, queue, job.is_limited())?;
    Ok(Box::new(Delivery { message, cell: cell.ok_or_else(damaged)? }))
}

/// A message has no token. Its attempt count is what rises from one holder to the next.
impl Hold for Delivery<'_> {
    fn token(&self) -> u64 {
        self.message.attempt().into()
    }

    fn owner_died(&self) -> bool {
        false
    }

    /// `take` has done that already.
    fn show(&self, _is_limited: bool) {}

    fn end(self: Box<Self>, _died: bool) {
        self.message.give_back();
    }

    fn succeed(self: Box<Self>) {
        self.message.done();
    }

    fn slots(&self) -> Vec<usize> {
        vec![self.cell]
    }

    fn environment(&self) -> Vec<(&'static str, String)> {
        vec![("DELTALOCK_ATTEMPT", self.token().to_string())]
    }
}
