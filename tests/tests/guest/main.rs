//! The library inside programs that do as they please with their descriptors, threads, privileges,
//! files and forks.

mod allocators;
mod descriptors;
mod files;
mod forks;
mod heap;
#[allow(dead_code, reason = "it is shared with another test")]
#[path = "../library/host.rs"]
mod host;
mod objects;
mod own_files;
mod plugins;
mod random;
mod records;
mod slow_waiters;
mod stdio;
#[allow(dead_code, unused_imports, reason = "it is shared with another test")]
#[path = "../library/support.rs"]
mod support;
mod threads;
mod unwinding;
