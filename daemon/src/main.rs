//! The `deltalock` binary: the service and the commands.

// `main` is in `start`.
#![cfg_attr(not(test), no_main)]

#[allow(dead_code, unused_imports)]
mod args;
mod calibration;
mod cli;
mod commands;
mod cores;
#[allow(dead_code)]
mod failure;
mod health;
#[allow(dead_code)]
mod output;
mod pinning;
mod service;
mod start;
mod stress;
mod wrap;
