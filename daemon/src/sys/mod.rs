//! What the binary needs of the kernel and nix does not offer: safe forms of some system calls,
//! signals by number so that real-time ones work too, and readings of `/proc`.

#![allow(unsafe_code)]

pub mod bytes;
pub mod launch;
pub mod memory;
pub mod process;
pub mod procfs;
pub mod signals;
pub mod start;
