//! Names, and files that are missing, foreign, damaged, copied or deleted.

use crate::election::{candidate, election};
use crate::host::{private_tmpfs, privileged};
use crate::support::*;
use deltalock::Algorithm;
use deltalock_layout::Header;
use nix::mount::{MsFlags, mount};
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};

pub fn poke(path: &str, offset: usize, word: u64) {
    File::options()
        .write(true)
        .open(path)
        .unwrap()
        .write_all_at(&word.to_ne_bytes(), offset as u64)
        .unwrap();
}

#[test]
fn racing_creators_end_up_in_one_segment() {
    isolated(|path| {
        for round in 0..10 {
            let path = &format!("{path}-{round}");
            crowd(8, |_| *small(path, 16, 4).mutex::<u64>("hits").unwrap().acquire().unwrap() += 1);
            assert_eq!(*open(path).mutex::<u64>("hits").unwrap().acquire().unwrap(), 8);
        }
        assert_eq!(fs::read_dir(std::path::Path::new(path).parent().unwrap()).unwrap().count(), 10);
    });
}

#[test]
fn names_follow_the_rules() {
    isolated(|path| {
        let segment = open(path);
        assert_says(segment.lock(""), &["empty"]);
        assert_says(segment.lock(&"é".repeat(128)), &["255 bytes"]);
        assert_says(segment.lock(&"/é".repeat(1366)), &["4096 bytes"]);
        for name in ["a\nb", "\0", "\x1b[2J", "\u{9b}"] {
            assert_says(segment.lock(name), &["control character"]);
        }
        let names = [
            "a",
            "A",
            "a ",
            "../a/b c",
            "ünï",
            &"x".repeat(255),
            &"x".repeat(254),
            &"/x".repeat(128),
            &"/x".repeat(2048),
            "/a\nb",
        ];
        let locks = names.map(|name| segment.lock(name).unwrap());
        let _all_distinct = locks.each_ref().map(|lock| lock.acquire().unwrap());
        assert_eq!(snapshot(path).objects.len(), names.len());
        for name in ["", "a\nb", "/tmp/", "./..", &"x".repeat(246)] {
            assert!(matches!(Segment::open(name), Err(Error::InvalidName { .. })), "{name:?}");
        }
    });
}

#[test]
fn a_mismatch_names_both_sides() {
    isolated(|path| {
        let segment = open(path);
        let fischer = |micros| Algorithm::Fischer { assume_delta: Duration::from_micros(micros) };
        segment.lock_with("it", fischer(1)).unwrap();
        assert_says(segment.election("it"), &["a lock", "an election", "remove"]);
        assert_says(segment.lock("it"), &["fischer", "resident"]);
        assert_says(segment.lock_with("it", fischer(2)), &["1µs", "2µs"]);
        assert_says(segment.lock_with("other", fischer(0)), &["Δ"]);
        segment.remove("it").unwrap();
        assert_says(segment.remove("it"), &["no object named \"it\""]);
        segment.election("it").unwrap();
    });
}

#[test]
fn a_refused_file_is_left_as_it_was() {
    isolated(|path| {
        drop(small(path, 4, 4));
        let good = fs::read(path).unwrap();
        let changed =
            |offset: usize, byte| [&good[..offset], &[byte], &good[offset + 1..]].concat();
        let cases: [(Vec<u8>, &[&str]); 7] = [
            (vec![], &["not a deltalock segment", "choose another"]),
            (b"precious notes\n".to_vec(), &["not a deltalock segment"]),
            (vec![0; good.len()], &["not a deltalock segment"]),
            (changed(8, 2), &["newer format 2", "upgrade"]),
            (changed(16, 5), &["damaged", "header", "delete"]),
            (good[..20].to_vec(), &["truncated"]),
            (good[..good.len() - 1].to_vec(), &["truncated", "delete"]),
        ];
        for (contents, words) in cases {
            fs::write(path, &contents).unwrap();
            assert_says(Segment::open(path), words);
            assert_says(Inspector::open(path).map(drop), words);
            assert!(fs::read(path).unwrap() == contents);
        }
    });
}

#[test]
fn odd_paths_and_settings_get_clear_errors() {
    isolated(|path| {
        assert_says(Segment::options().create(false).open(path), &["no segment"]);
        assert_says(Segment::options().threads(0).open(path), &["1 to 16384 threads"]);
        assert_says(Segment::options().mode(0o4660).open(path), &["mode 4660"]);
        assert_says(Segment::open(&format!("{path}/inside")), &["create the directory"]);
        assert!(!fs::exists(path).unwrap());
        nix::unistd::mkfifo(path, nix::sys::stat::Mode::S_IRWXU).unwrap();
        let directory = format!("{path}-directory");
        fs::create_dir(&directory).unwrap();
        for path in [path, &directory] {
            assert_says(Segment::open(path), &["not a deltalock segment"]);
            assert_says(Inspector::open(path).map(drop), &["not a deltalock segment"]);
        }
    });
}

#[test]
fn one_file_under_two_paths_is_one_segment() {
    isolated(|path| {
        let (lock, alias) = (lock(path), format!("{path}-alias"));
        symlink(path, &alias).unwrap();
        let _guard = lock.acquire().unwrap();
        assert!(matches!(
            open(&alias).lock("lock").unwrap().acquire(),
            Err(Error::AlreadyHeld { .. })
        ));
    });
}

#[test]
fn a_deleted_or_replaced_segment_gives_no_second_holder() {
    isolated(|path| {
        let (holder, token) = holder(|| lock(path));
        let spare = format!("{path}-spare");
        drop(open(&spare));
        fs::remove_file(path).unwrap();
        assert_says(
            Segment::open(path),
            &["deleted or replaced while in use", "stop the processes"],
        );
        assert!(!fs::exists(path).unwrap());
        fs::rename(&spare, path).unwrap();
        assert_says(Segment::open(path), &["deleted or replaced while in use"]);
        finish(holder);
        let second = lock(path).acquire().unwrap().token();
        fs::remove_file(path).unwrap();
        assert!(token < second && second < lock(path).acquire().unwrap().token());
    });
}

#[test]
fn a_second_path_to_an_open_file_is_checked_like_the_first() {
    isolated(|path| {
        let (_holder, _) = holder(|| lock(path));
        let spare = format!("{path}-spare");
        let _attached = open(&spare);
        fs::rename(&spare, path).unwrap();
        assert_says(Segment::open(path), &["deleted or replaced while in use"]);
    });
}

#[test]
fn a_directory_that_is_made_again_gives_no_second_holder() {
    isolated(|top| {
        let (directory, path) = (format!("{top}/app"), &format!("{top}/app/segment"));
        fs::create_dir_all(&directory).unwrap();
        let (holder, _) = holder(|| lock(path));
        fs::remove_dir_all(top).unwrap();
        fs::create_dir_all(&directory).unwrap();
        assert_says(Segment::open(path), &["deleted or replaced while in use"]);
        drop(open(&format!("{path}-other")));
        finish(holder);
        drop(open(path));
    });
}

#[test]
fn a_copy_whose_slots_are_older_than_its_objects_gives_out_no_id_twice() {
    isolated(|path| {
        drop(small(path, 8, 8).lock("lock").unwrap());
        let early = fs::read(path).unwrap();
        let (_holder, _) = holder(|| lock(path));
        let mut torn = fs::read(path).unwrap();
        let object = torn.windows(8).position(|word| word == b"lock\0\0\0\0").unwrap();
        torn[..object].copy_from_slice(&early[..object]);
        let copy = &format!("{path}-copy");
        fs::write(copy, torn).unwrap();
        assert!(reports_death(&lock(copy)));
    });
}

#[test]
fn nobody_lives_in_a_copy() {
    isolated(|path| {
        let (_holder, token) = holder(|| lock(path));
        let _waiter = contender(|| lock(path));
        await_waiters(path, "lock", 1);
        let leader = candidate(|| election(path), b"original");
        leader.receive();
        let copy = &format!("{path}-copy");
        fs::copy(path, copy).unwrap();
        assert_eq!(snapshot(copy).threads_in_use, 0);
        assert_eq!(election(copy).leader().unwrap(), None);
        let lock = lock(copy);
        let guard = lock.try_acquire().unwrap().unwrap();
        assert!(guard.owner_died() && guard.token() > token);
        assert_eq!(object(path, "lock").holders.len(), 1);
    });
}

#[test]
fn a_segment_that_was_left_across_a_reboot_recovers() {
    isolated(|path| {
        for new_boot in [false, true] {
            // What a disk would have: the same inode, and an old state whose holder nobody marked dead.
            let (holder, _) = holder(|| lock(path));
            let on_disk = fs::read(path).unwrap();
            finish(holder);
            let unsaved = lock(path).acquire().unwrap().token();
            fs::write(path, on_disk).unwrap();
            if new_boot {
                poke(path, std::mem::offset_of!(Header, origin), 1);
            }
            let lock = lock(path);
            let guard = lock.try_acquire().unwrap().unwrap();
            assert!(guard.owner_died() && guard.token() > unsaved);
        }
    });
}

#[test]
fn a_full_or_read_only_file_system_is_an_error_and_no_sigbus() {
    isolated(|path| {
        if !privileged() {
            return;
        }
        drop(open(path));
        let header = fs::read(path).unwrap();
        let directory = &format!("{path}-mount");
        fs::create_dir(directory).unwrap();
        crowd(1, |_| {
            private_tmpfs(directory, "size=1m");
            let file = |name| format!("{directory}/{name}");
            assert_says(Segment::open(&file("big")), &["No space left", "smaller segment"]);
            assert_eq!(fs::read_dir(directory).unwrap().count(), 0);
            fs::write(file("sparse"), &header[..4096]).unwrap();
            File::options()
                .write(true)
                .open(file("sparse"))
                .unwrap()
                .set_len(header.len() as u64)
                .unwrap();
            assert_says(Segment::open(&file("sparse")), &["No space left"]);

            let segment = small(&file("small"), 4, 4);
            assert!(fs::write(file("filler"), vec![1; 1 << 20]).is_err());
            *segment.mutex::<[u8; 8192]>("data").unwrap().acquire().unwrap() = [1; 8192];
            drop(segment);

            let read_only = MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY;
            mount(None::<&str>, &**directory, None::<&str>, read_only, None::<&str>).unwrap();
            assert_says(Segment::open(&file("small")), &["Read-only", "writable"]);
            assert_says(Segment::open(&file("new")), &["Read-only", "writable"]);
            assert_eq!(snapshot(&file("small")).objects.len(), 1);
        });
    });
}

#[test]
fn a_holder_on_overlayfs_is_not_taken_for_dead() {
    isolated(|path| {
        if !privileged() {
            return;
        }
        fs::create_dir(path).unwrap();
        crowd(1, |_| {
            private_tmpfs(path, "size=64m");
            std::env::set_current_dir(path).unwrap();
            ["lower", "upper", "work", "merged"]
                .iter()
                .for_each(|name| fs::create_dir(name).unwrap());
            let layers = Some("lowerdir=lower,upperdir=upper,workdir=work");
            if mount(Some("overlay"), "merged", Some("overlay"), MsFlags::empty(), layers).is_err()
            {
                return skipped("overlayfs is not available");
            }
            let (holder, _) = holder(|| lock("merged/segment"));
            assert!(lock("merged/segment").acquire_timeout(A_WHILE).unwrap().is_none());
            holder.kill();
            assert!(reports_death(&lock("merged/segment")));

            // A child that is being spawned has a copy of every descriptor for a moment.
            let path = &std::path::absolute("merged/segment").unwrap().display().to_string();
            let spawner = std::thread::spawn(|| {
                (0..300).for_each(|_| _ = std::process::Command::new("true").status().unwrap());
            });
            while !spawner.is_finished() {
                let lock = lock(path);
                let _guard = lock.acquire().unwrap();
                let descriptors = fs::read_dir("/proc/self/fd").unwrap().flatten();
                let targets = descriptors.filter_map(|entry| fs::read_link(entry.path()).ok());
                let kept = targets.filter(|target| target.as_os_str() == &**path).count();
                assert_eq!(kept, 2, "only a descriptor of its own can hold the lock here");
            }
        });
    });
}
