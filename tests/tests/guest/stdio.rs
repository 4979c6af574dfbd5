//! Programs that start without standard input, output or error.

use crate::objects::{Kind, LOCK, Object};
use crate::own_files::{close, is_open, log_to};
use crate::support::*;
use nix::sys::wait::WaitStatus;

#[test]
fn the_standard_descriptors_are_left_free() {
    isolated(|path| {
        for (case, missing) in [&[0][..], &[1], &[2], &[1, 2], &[0, 1, 2]].into_iter().enumerate() {
            let path = &format!("{path}-{case}");
            let check = |object: &Object| {
                let _held = object.take_soon();
                assert!(!missing.iter().any(|&number| is_open(number)));
                missing.iter().for_each(|&number| log_to(number));
            };
            // The first creates the segment, and the second finds it.
            for _ in 0..2 {
                crowd(1, |_| {
                    missing.iter().for_each(|&number| close(number));
                    check(&LOCK.open(path));
                    check(&Kind::Leader.open_in(&open(path), "election").unwrap());
                });
            }
            let inherited = LOCK.open(path);
            crowd(1, |_| {
                missing.iter().for_each(|&number| close(number));
                check(&inherited);
            });
        }
    });
}

#[test]
fn a_thread_that_logs_to_a_closed_stderr_never_hits_a_segment_being_opened() {
    isolated(|path| {
        drop(small(path, 8, 4));
        let program = Peer::fork(|_| {
            close(2);
            std::thread::spawn(|| {
                loop {
                    log_to(2);
                }
            });
            (0..1000).for_each(|_| drop(LOCK.open(path).take_soon()));
            let (_kept, start) = (open(path), Instant::now());
            let reopen = || {
                while start.elapsed() < Duration::from_secs(1) {
                    drop(open(path));
                }
            };
            std::thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(reopen)));
        });
        let status = program.wait();
        let start = std::fs::read(path).unwrap()[..16].escape_ascii().to_string();
        assert!(matches!(status, WaitStatus::Exited(_, 0)), "the segment starts with {start}");
        drop(LOCK.open(path).take_soon());
    });
}

#[test]
fn a_descriptor_that_is_put_at_0_during_an_open_stays() {
    isolated(|path| {
        crowd(1, |_| {
            let null = std::fs::File::open("/dev/null").unwrap();
            crate::own_files::close(0);
            deltalock::internal::above_stdio(|| nix::unistd::dup2_stdin(&null).unwrap());
            drop(open(path));
            assert_eq!(std::fs::read_link("/proc/self/fd/0").unwrap().to_str(), Some("/dev/null"));
        });
    });
}
