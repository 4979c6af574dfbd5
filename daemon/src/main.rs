//! The `deltalock` binary: the service and the commands.

// `main` is in `start`.
#![cfg_attr(not(test), no_main)]

mod args;
mod calibration;
mod cli;
mod commands;
mod cores;
mod failure;
mod health;
mod output;
mod pinning;
mod service;
mod start;
mod stress;
mod wrap;
