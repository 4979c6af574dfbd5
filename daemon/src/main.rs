//! The `deltalock` binary. Each module uses only those in the rows below its own.
//!
//! | Module | Job |
//! |---|---|
//! | `commands` | The command tree, and each command's arguments |
//! | `service`, `stress`, `run`, `profile` | The daemon; the stress test; running a command under a lock; sampling |
//! | `status`, `args` | Judging and showing a segment; shared flags |
//! | `report` | What the daemon writes into the segment about itself |
//! | `text`, `cores`, `notify`, `output`, `sys`, `failure` | Formatting, system calls and errors |

// See `sys::start` for why the Rust runtime does not start the process.
#![cfg_attr(not(test), no_main)]

mod args;
mod commands;
mod cores;
mod failure;
mod notify;
mod output;
mod profile;
mod report;
mod run;
mod service;
mod status;
mod stress;
mod sys;
mod text;

use std::ffi::{c_char, c_int};

#[allow(unsafe_code)]
#[cfg_attr(not(test), unsafe(no_mangle))]
extern "C" fn main(argc: c_int, argv: *const *const c_char) -> c_int {
    // SAFETY: the C runtime passes `argc` C strings.
    let words = unsafe { sys::start::begin(argc, argv) };
    let run = || output::report(commands::run(&words));
    std::panic::catch_unwind(run).unwrap_or(failure::code::SOFTWARE).into()
}
