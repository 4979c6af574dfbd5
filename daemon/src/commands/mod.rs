//! The command tree, and a module for each command.

mod acquire;
mod calibrate;
mod completions;
mod daemon;
mod elect;
mod init;
mod leader;
mod lock;
mod man;
mod messages;
mod pin;
mod profile;
mod propose;
mod receive;
mod release;
mod remove;
mod resize;
mod send;
mod status;
mod stress;

use crate::args::SegmentArg;
use crate::failure::{Outcome, code};
use crate::output;
use clap::error::{ContextKind, ContextValue};
use clap::{CommandFactory, Parser, Subcommand};
use std::ffi::OsString;

/// Crash-safe locks, leader election and message queues for the processes of one Linux host
#[derive(Parser)]
#[command(name = "deltalock", version)]
struct Cli {
    #[command(flatten)]
    segment: SegmentArg,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Lock(lock::Args),
    Acquire(acquire::Args),
    Release(release::Args),
    Elect(elect::Args),
    Leader(leader::Args),
    Propose(propose::Args),
    Send(send::Args),
    Receive(receive::Args),
    Stress(stress::Args),
    Status(status::Args),
    Profile(profile::Args),
    Calibrate(calibrate::Args),
    Daemon(daemon::Args),
    Pin(pin::Args),
    Init(init::Args),
    Remove(remove::Args),
    Resize(resize::Args),
    Completions(completions::Args),
    #[command(hide = true)]
    Man(man::Args),
}

/// Does what the process's arguments say.
pub fn run(words: &[OsString]) -> Outcome {
    let Cli { segment, command } = match Cli::try_parse_from(words) {
        Ok(cli) => cli,
        Err(error) => return show(error),
    };
    match command {
        Command::Lock(args) => args.run(&segment),
        Command::Acquire(args) => args.run(&segment),
        Command::Release(args) => args.run(&segment),
        Command::Elect(args) => args.run(&segment),
        Command::Leader(args) => args.run(&segment),
        Command::Propose(args) => args.run(&segment),
        Command::Send(args) => args.run(&segment),
        Command::Receive(args) => args.run(&segment),
        Command::Stress(args) => args.run(&segment),
        Command::Status(args) => args.run(&segment),
        Command::Profile(args) => args.run(&segment),
        Command::Calibrate(args) => args.run(),
        Command::Daemon(args) => args.run(&segment),
        Command::Pin(args) => args.run(),
        Command::Init(args) => args.run(&segment),
        Command::Remove(args) => args.run(&segment),
        Command::Resize(args) => args.run(&segment),
        Command::Completions(args) => args.run(Cli::command()),
        Command::Man(args) => args.run(Cli::command()),
    }
}

/// Prints the help, version or usage error that clap made.
fn show(mut error: clap::Error) -> Outcome {
    // Clap repeats the user's words unescaped, both in the message and in its tips.
    let hostile = |(kind, value): (ContextKind, &ContextValue)| match value {
        ContextValue::String(word) if output::escape(word) != *word => {
            Some((kind, output::escape(word)))
        }
        _ => None,
    };
    for (kind, escaped) in error.context().filter_map(hostile).collect::<Vec<_>>() {
        error.insert(kind, ContextValue::String(escaped));
        error.remove(ContextKind::Suggested);
    }
    let _ = error.print();
    Ok(if error.use_stderr() { code::USAGE } else { 0 })
}
