//! The `deltalock` binary: the service and the commands.

#[allow(dead_code, unused_imports)]
mod args;
mod cli;
mod commands;
#[allow(dead_code)]
mod failure;
#[allow(dead_code, unused_imports)]
mod health;
#[allow(dead_code)]
mod output;
mod stress;
mod wrap;

fn main() -> std::process::ExitCode {
    cli::run().unwrap_or_else(|failure| failure.report()).into()
}
