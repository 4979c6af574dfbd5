//! The `deltalock` binary: the service and the commands.

// `main` is in `start`.
#![cfg_attr(not(test), no_main)]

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
mod start;
mod stress;
mod wrap;
