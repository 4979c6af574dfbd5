//! The system calls that nix does not offer safely, or not for real-time signals.

#![allow(unsafe_code)]

pub mod bytes;
pub mod launch;
pub mod memory;
pub mod process;
pub mod signals;
pub mod start;
