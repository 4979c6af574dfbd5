//! Missing, read-only, truncated and overwritten segments.

use crate::forged::{Forged, seal};
use crate::support::*;
use deltalock_layout::{Header, Object};
use std::fs::{self, Permissions};
use std::mem::offset_of;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

#[track_caller]
fn assert_refused(path: &str, code: i32, words: &str) {
    for args in [&["status"][..], &["status", "--json"]] {
        let output = run(path, args);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(code), 0), "{output:?}");
        assert_shows(&String::from_utf8(output.stderr).unwrap(), &[words]);
    }
}

#[test]
fn what_is_not_a_whole_segment_is_refused_and_left_alone() {
    isolated(|path| {
        assert_refused(path, 66, "there is no segment");
        assert!(!fs::exists(path).unwrap());
        drop(small(path));
        let whole = fs::read(path).unwrap();
        for (bytes, words) in [
            (&whole[..whole.len() - 1], "truncated"),
            (&whole[..4096], "truncated"),
            (&whole[..20], "truncated"),
            (&whole[8..], "not a deltalock segment"),
            (&[], "not a deltalock segment"),
        ] {
            fs::write(path, bytes).unwrap();
            assert_refused(path, 65, words);
            assert_eq!(fs::read(path).unwrap(), bytes);
        }
        fs::remove_file(path).unwrap();
        nix::unistd::mkfifo(path, nix::sys::stat::Mode::S_IRWXU).unwrap();
        assert_refused(path, 65, "not a deltalock segment");
    });
}

#[test]
fn read_access_is_enough_and_nothing_is_written() {
    isolated(|path| {
        small(path);
        let holder = holder(path, "jobs");
        holder.stop();
        let before = fs::read(path).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o444)).unwrap();
        let mut command = deltalock(path, &["status", "--json"]);
        let binary = fs::File::open(BINARY).unwrap();
        if nix::unistd::geteuid().is_root() {
            let dir = std::path::Path::new(path).parent().unwrap();
            fs::set_permissions(dir, Permissions::from_mode(0o755)).unwrap();
            // By descriptor, since the binary's directory may be closed to other users.
            let fd = std::os::fd::AsRawFd::as_raw_fd(&binary);
            command = Command::new(format!("/proc/self/fd/{fd}"));
            command.args(["status", "--json", "--segment", path]).uid(60_001).gid(60_001);
        }
        let status = serde_json::from_str(&stdout(Running::output(&mut command))).unwrap();
        assert_has(&object(&status, "jobs"), json!({"holders": [{"pid": holder.id()}]}));
        assert!(fs::read(path).unwrap() == before);

        fs::set_permissions(path, Permissions::from_mode(0o000)).unwrap();
        assert_eq!(Running::output(&mut command).status.code(), Some(77));
    });
}

#[test]
fn damaged_entries_are_counted_and_the_rest_are_shown() {
    isolated(|path| {
        let segment = small(path);
        for name in ["a", "b", "c", "d"] {
            segment.lock(name).unwrap();
        }
        poke(path, entry(0) + offset_of!(Object, kind), &99u64.to_ne_bytes());
        assert_verdict(path, "healthy", &["no-daemon"]);
        poke(path, entry(1) + offset_of!(Object, name), b"\x1b");
        poke(path, entry(2) + offset_of!(Object, name), b"d");
        assert_verdict(path, "unhealthy", &["damaged-objects", "no-daemon"]);
        let objects = json!([{"name": "a", "kind": "unknown"}, {"name": "d", "kind": "lock"}]);
        assert_has(&status(path), json!({"segment": {"damaged_objects": 2}, "objects": objects}));
    });
}

#[test]
fn objects_cannot_claim_more_data_than_there_is() {
    isolated(|path| {
        let segment = small(path);
        segment.semaphore("a", 400).unwrap();
        segment.lock("b").unwrap();
        poke(path, entry(1), &peek(path, entry(0), offset_of!(Object, name)));
        let expected = json!({"damaged_objects": 1, "data": {"used": 6400}});
        assert_has(&status(path)["segment"], expected);
    });
}

#[test]
fn garbage_anywhere_gives_a_screen_or_a_refusal() {
    isolated(|path| {
        let segment = small(path);
        let daemon = Forged::well().start(path);
        let _leadership = segment.election("led").unwrap().campaign(b"value").unwrap();
        let pool = segment.semaphore("pool", 3).unwrap();
        let _permit = pool.acquire().unwrap();
        segment.consensus("config").unwrap().propose(b"value").unwrap();
        let holder = holder(path, "jobs");
        holder.stop();
        let (sound, geometry) = (fs::read(path).unwrap(), small_geometry());
        let used: Vec<_> = (8..sound.len() / 8).filter(|i| sound[i * 8..][..8] != [0; 8]).collect();
        let (mut random, mut verdicts) = (fastrand::Rng::with_seed(3), Vec::new());

        for round in 0..150 {
            let mut report = Forged::well().area().split_off(8);
            for _ in 0..random.usize(..6) {
                let (at, fill) = (random.usize(6..260), [0, 0xff, random.u8(..)][round % 3]);
                report[at..at + random.usize(1..9)].fill(fill);
            }
            for _ in 0..random.usize(1..40) {
                let at = match random.u8(..3) {
                    0 => random.usize(8..geometry.len / 8),
                    1 => random.usize(entry(0) / 8..entry(5) / 8),
                    _ => used[random.usize(..used.len())],
                };
                let other =
                    u64::from_ne_bytes(*sound[used[at % used.len()] * 8..].first_chunk().unwrap());
                let word =
                    [0, u64::MAX, random.u64(..12), random.u64(..), other][random.usize(..5)];
                poke(path, at * 8, &word.to_ne_bytes());
            }
            if round % 25 == 24 {
                let mut noise = vec![0; geometry.len - size_of::<Header>()];
                random.fill(&mut noise);
                poke(path, size_of::<Header>(), &noise);
            }
            daemon.publish(None, &seal(&report)).unwrap();
            assert_inert(&screen(path));
            verdicts.push(status(path)["verdict"].to_string());
            poke(path, 0, &sound);
        }
        verdicts.sort();
        verdicts.dedup();
        assert_eq!(verdicts.len(), 3, "the garbage should reach every verdict");
    });
}
