//! The command tree.

use crate::args::SegmentArg;
use crate::commands;
use crate::failure::{Failure, Outcome};
use clap::{CommandFactory, Parser, Subcommand};
use std::ffi::OsString;

/// Crash-safe locks and leader election for the processes of one Linux host
#[derive(Parser)]
#[command(name = "deltalock", version)]
pub struct Cli {
    #[command(flatten)]
    segment: SegmentArg,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Lock(commands::lock::Args),
    Elect(commands::elect::Args),
    Leader(commands::leader::Args),
    Propose(commands::propose::Args),
    Stress(commands::stress::Args),
    Status(commands::status::Args),
    Calibrate(commands::calibrate::Args),
    Daemon(commands::daemon::Args),
    Pin(commands::pin::Args),
    Init(commands::init::Args),
    Remove(commands::remove::Args),
    Completions(commands::completions::Args),
    #[command(hide = true)]
    Man(commands::man::Args),
}

/// Does what the process's arguments say.
pub fn run(words: &[OsString]) -> Outcome {
    match commands::lock::Args::parse_plain(words) {
        Some((segment, args)) => args.run(&segment),
        None => parse_and_run(words),
    }
}

/// Apart, so that a plain `lock` does not fault in its large stack frame.
#[inline(never)]
fn parse_and_run(words: &[OsString]) -> Outcome {
    let Cli { segment, command } = match Cli::try_parse_from(words) {
        Ok(cli) => cli,
        Err(error) => return Failure::from_clap(error),
    };
    match command {
        Command::Lock(args) => args.run(&segment),
        Command::Elect(args) => args.run(&segment),
        Command::Leader(args) => args.run(&segment),
        Command::Propose(args) => args.run(&segment),
        Command::Stress(args) => args.run(&segment),
        Command::Status(args) => args.run(&segment),
        Command::Calibrate(args) => args.run(),
        Command::Daemon(args) => args.run(&segment),
        Command::Pin(args) => args.run(),
        Command::Init(args) => args.run(&segment),
        Command::Remove(args) => args.run(&segment),
        Command::Completions(args) => args.run(Cli::command()),
        Command::Man(args) => args.run(Cli::command()),
    }
}
