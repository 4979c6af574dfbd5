//! Forks in a program whose allocator has fork handlers of its own.
//!
//! The order of the handlers matters. A preloaded allocator sets its own before the library does. One
//! that is linked in as Rust's global allocator sets them at the first allocation, which is later.
//! Loading the allocator at the first allocation gives that second order.

use crate::forks::{among_threads, use_everything};
use crate::heap::LOADED;
use crate::support::*;
use deltalock_tests::{Running, Scratch};
use std::os::unix::process::CommandExt;
use std::process::Command;

/// Runs the calling test again with this allocator, once in each order.
fn spawn_and_fork_with(allocator: &str) {
    if std::env::var_os("DELTALOCK_TEST_ALLOCATOR").is_some() {
        return if LOADED.is_some() { spawn_and_fork() } else { println!("no allocator") };
    }
    for preload in ["", allocator] {
        let (scratch, test) = (Scratch::new(), std::thread::current());
        let output = Running::output(
            Command::new(std::env::current_exe().unwrap())
                .args([test.name().unwrap(), "--exact", "--nocapture"])
                .env("DELTALOCK_SEGMENT", scratch.segment())
                .env("DELTALOCK_TEST_ALLOCATOR", allocator)
                .env("LD_PRELOAD", preload)
                // Room for the allocator's thread-local data, though it is loaded late.
                .env("GLIBC_TUNABLES", "glibc.rtld.optional_static_tls=16384"),
        );
        let printed = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && printed.contains("1 passed"), "{output:?}");
        if printed.contains("no allocator") {
            return skipped(&format!("{allocator} is not installed"));
        }
    }
}

fn spawn_and_fork() {
    let path = &std::env::var("DELTALOCK_SEGMENT").unwrap();
    drop(small(path, 32, 16));
    among_threads(
        || use_everything(path, "parent"),
        || {
            // With a group to set, the standard library uses `fork` and not `posix_spawn`.
            let status = Command::new("true").gid(nix::unistd::getgid().as_raw()).status();
            assert!(status.unwrap().success());
            Peer::fork(|_| use_everything(path, "child")).join();
        },
    );
}

#[test]
fn forks_go_on_with_jemalloc() {
    spawn_and_fork_with("libjemalloc.so.2");
}

#[test]
fn forks_go_on_with_mimalloc() {
    spawn_and_fork_with("libmimalloc.so");
}
