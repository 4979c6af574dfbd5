//! The short commands, each with its arguments.

pub mod init;
