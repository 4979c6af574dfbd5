//! The short commands, each with its arguments.

pub mod calibrate;
pub mod completions;
pub mod daemon;
pub mod elect;
pub mod init;
pub mod leader;
pub mod lock;
pub mod man;
pub mod pin;
pub mod propose;
pub mod remove;
pub mod status;
pub mod stress;
