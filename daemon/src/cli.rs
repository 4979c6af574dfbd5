//! The command tree.

use crate::args::SegmentArg;
use crate::commands;
use crate::failure::{Failure, Outcome};
use clap::{Parser, Subcommand};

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
    Init(commands::init::Args),
}

/// Does what the process's arguments say.
pub fn run() -> Outcome {
    let Cli { segment, command } = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return Failure::from_clap(&error),
    };
    match command {
        Command::Init(args) => args.run(&segment),
    }
}
