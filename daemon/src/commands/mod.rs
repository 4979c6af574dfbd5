//! The short commands, each with its arguments.

pub mod completions;
pub mod elect;
pub mod init;
pub mod leader;
pub mod lock;
pub mod man;
pub mod propose;
pub mod remove;
pub mod status;
pub mod stress;
