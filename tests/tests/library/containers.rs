//! Namespaces, seccomp and other users.

use crate::election::{candidate, election, lease_holder};
use crate::host::{self, become_user, private_tmpfs, privileged};
use crate::resident::resident;
use crate::support::*;
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::{Mode, umask};
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};

const NEW_TIME: CloneFlags = CloneFlags::from_bits_retain(libc::CLONE_NEWTIME);

/// Runs `body` as process 1 of new PID, mount and time namespaces, with this clock offset.
fn contained(offset_seconds: i64, body: impl FnOnce(&Link)) -> Peer {
    Peer::fork(|link| {
        unshare(CloneFlags::CLONE_NEWPID | CloneFlags::CLONE_NEWNS | NEW_TIME).unwrap();
        fs::write("/proc/self/timens_offsets", format!("monotonic {offset_seconds} 0")).unwrap();
        Peer::fork(|_| body(link)).join();
    })
}

fn contained_contender(path: &str) -> Peer {
    contained(1000, |link| {
        assert_eq!(std::process::id(), 1);
        let lock = lock(path);
        let guard = lock.acquire().unwrap();
        link.pause(guard.owner_died().into());
    })
}

#[test]
fn killing_a_waiter_with_the_holders_thread_id_lets_nobody_in() {
    isolated(|path| {
        if !privileged() {
            return;
        }
        let holder = contained_contender(path);
        holder.receive();
        let twin = contained_contender(path);
        await_waiters(path, "lock", 1);
        let third = contained_contender(path);
        await_waiters(path, "lock", 2);
        twin.kill();
        await_waiters(path, "lock", 1);
        assert_waits(&third);
        let seen = &object(path, "lock").holders[0];
        assert_eq!((seen.pid, seen.namespace_pid), (None, 1));
        holder.kill();
        assert_eq!(third.receive(), 1);
    });
}

#[test]
fn a_resident_in_a_user_namespace_without_proc_takes_part() {
    isolated(|path| {
        if !privileged() {
            return;
        }
        let resident = Peer::fork(|link| {
            private_tmpfs("/proc", "size=4k");
            let lock = lock(path);
            Peer::fork(|_| {
                unshare(CloneFlags::CLONE_NEWUSER).unwrap();
                move_in(&lock);
                link.pause(0);
                let _guard = lock.acquire().unwrap();
                link.pause(0);
            })
            .join();
        });
        resident.receive();
        // Whether it can show its pid depends on the kernel's version.
        assert!(object(path, "lock").resident.is_some());
        assert!(!reports_death(&lock(path)));
        resident.pause(0);
        assert!(lock(path).acquire_timeout(A_WHILE).unwrap().is_none());
        resident.kill();
        assert!(reports_death(&lock(path)));
    });
}

#[test]
fn a_lease_means_the_same_in_every_time_namespace() {
    isolated(|path| {
        if !privileged() {
            return;
        }
        for (leaders_clock, standbys_clock) in [(0, 5000), (5000, 0)] {
            let leader = contained(leaders_clock, |link| {
                let leadership = election(path)
                    .with_lease(Duration::from_secs(1))
                    .unwrap()
                    .campaign(b"")
                    .unwrap();
                link.send(0);
                while link.receive_within(Duration::from_millis(10)).is_none() {
                    leadership.renew().unwrap();
                }
                link.pause(0);
            });
            leader.receive();
            assert_eq!(election(path).leader().unwrap().unwrap().pid, None);
            let standby = contained(standbys_clock, |link| {
                link.send(election(path).campaign(b"").unwrap().term())
            });
            assert_eq!(standby.receive_within(Duration::from_millis(1300)), None);
            leader.pause(0);
            standby.receive();
            standby.join();
        }
    });
}

#[test]
fn a_frozen_holder_keeps_the_lock_and_a_frozen_lease_runs_out() {
    // A cgroup freezer would be a change to the host. A tracer's stop is as invisible to the process.
    isolated(|path| {
        let frozen = Peer::fork(|link| {
            let lock = lock(path);
            let _guard = lock.acquire().unwrap();
            lease_holder(path, link);
        });
        frozen.receive();
        if nix::sys::ptrace::seize(frozen.pid, nix::sys::ptrace::Options::empty()).is_err() {
            return skipped("ptrace is denied");
        }
        nix::sys::ptrace::interrupt(frozen.pid).unwrap();
        nix::sys::wait::waitpid(frozen.pid, None).unwrap();
        assert_eq!(candidate(|| election(path), b"").receive() % 2, 1);
        assert!(lock(path).try_acquire().unwrap().is_none());
    });
}

const OPTIONAL_CALLS: [&[libc::c_long]; 6] = [
    &[libc::SYS_membarrier],
    &[libc::SYS_futex_waitv],
    &[libc::SYS_clone, libc::SYS_clone3],
    &[libc::SYS_getrandom, libc::SYS_madvise],
    &[libc::SYS_futex, libc::SYS_futex_waitv, libc::SYS_clone, libc::SYS_clone3],
    &[libc::SYS_fallocate],
];

#[test]
fn a_participant_with_denied_calls_works_beside_the_others() {
    isolated(|path| {
        let cases = OPTIONAL_CALLS
            .into_iter()
            .flat_map(|calls| [(calls, libc::EPERM), (calls, libc::ENOSYS)]);
        for (case, (calls, errno)) in cases.enumerate() {
            let path = &format!("{path}-{case}");
            let restricted = || {
                host::deny(calls, errno);
                lock(path)
            };
            finish(holder(restricted).0);
            let idle = resident(path, false);
            let (first, _) = holder(restricted);
            let second = contender(restricted);
            await_waiters(path, "lock", 1);
            first.kill();
            assert_eq!(second.receive() % 2, 1, "{calls:?}");
            drop((second, idle));

            let words = shared_words(1);
            crowd(3, |index| {
                let lock = if index == 0 { restricted() } else { lock(path) };
                for _ in 0..30_000 {
                    let _guard = lock.acquire().unwrap();
                    racy_increment(&words[0], false);
                }
            });
            assert_eq!(words[0].load(Relaxed), 90_000, "{calls:?}");
            fs::remove_file(path).unwrap();
        }
    });
}

#[test]
fn with_no_barrier_to_be_had_a_stopped_resident_is_waited_for() {
    isolated(|path| {
        let resident = resident(path, false);
        resident.stop();
        let waiter = contender(|| {
            host::deny(&[libc::SYS_membarrier], libc::EPERM);
            lock(path)
        });
        assert_waits(&waiter);
        resident.signal(Signal::SIGCONT);
        assert_eq!(waiter.receive() % 2, 0);
    });
}

#[test]
fn a_resident_that_loses_membarrier_later_can_still_be_revoked() {
    isolated(|path| {
        let resident = Peer::fork(|link| {
            let lock = lock(path);
            move_in(&lock);
            host::deny(&[libc::SYS_membarrier], libc::ENOSYS);
            link.pause(0);
        });
        resident.receive();
        assert!(!reports_death(&lock(path)));
    });
}

#[test]
fn a_process_without_a_robust_list_is_still_seen_to_die() {
    isolated(|path| {
        let parent = Peer::fork(|link| {
            host::deny(&[libc::SYS_set_robust_list], libc::ENOSYS);
            let (holder, _) = holder(|| lock(path));
            link.pause(0);
            holder.kill();
        });
        parent.receive();
        finish(parent);
        assert!(reports_death(&lock(path)));
    });
}

#[test]
fn a_participant_without_file_locks_is_refused_at_open() {
    isolated(|path| {
        drop(open(path));
        crowd(1, |_| {
            host::deny(&[libc::SYS_fcntl], libc::EPERM);
            let refusal = Segment::open(path).map(drop).map_err(|error| error.to_string());
            assert!(refusal.is_err_and(|message| message.contains("seccomp")));
        });
    });
}

const OWNER: u32 = 61_001;
const OTHER: u32 = 61_002;
const TEAM: u32 = 61_000;

/// Runs `body` with a `/dev/shm` of its own.
fn with_private_shm(body: impl Fn()) {
    isolated(|_| {
        if privileged() {
            crowd(1, |_| {
                private_tmpfs("/dev/shm", "mode=1777");
                body();
            });
        }
    });
}

fn as_user(id: u32, groups: &[u32], body: impl Fn()) {
    crowd(1, |_| {
        become_user(id, groups);
        umask(Mode::from_bits_truncate(0o077));
        body();
    });
}

#[test]
fn two_users_share_through_a_group_whatever_their_umask() {
    with_private_shm(|| {
        as_user(OWNER, &[TEAM], || {
            let shared = Segment::options().mode(0o660).group(TEAM).open("shared").unwrap();
            *shared.mutex::<u64>("hits").unwrap().acquire().unwrap() = 7;
            drop(open("private"));
        });
        let mode =
            |name| fs::metadata(format!("/dev/shm/deltalock.{name}")).unwrap().mode() & 0o777;
        assert_eq!((mode("shared"), mode("private")), (0o660, 0o600));
        as_user(OTHER, &[TEAM], || {
            assert_eq!(*open("shared").mutex::<u64>("hits").unwrap().acquire().unwrap(), 7);
            assert_says(Segment::open("private"), &["Permission denied", "--group"]);
            assert_says(Segment::options().group(OWNER).open("other"), &["set the group"]);
        });
        assert_eq!(fs::read_dir("/dev/shm").unwrap().count(), 2);
    });
}

#[test]
fn an_existing_segment_is_never_opened_with_o_creat() {
    // That is the open which fs.protected_regular refuses to a second user in a sticky directory.
    isolated(|path| {
        drop(open(path));
        crowd(1, |_| {
            host::deny_creating_opens();
            assert!(fs::File::create(format!("{path}-probe")).is_err());
            assert!(!reports_death(&lock(path)));
        });
    });
}

#[test]
fn a_link_or_a_strangers_file_under_a_bare_name_is_refused() {
    with_private_shm(|| {
        let planted = "/dev/shm/deltalock.planted";
        drop(open("planted"));
        chown(planted, Some(OTHER), Some(OTHER)).unwrap();
        fs::set_permissions(planted, Permissions::from_mode(0o666)).unwrap();
        let before = fs::read(planted).unwrap();
        assert_says(Segment::open("planted"), &["refusing", "61002", "as a path"]);
        as_user(OWNER, &[], || assert_says(Segment::open("planted"), &["refusing", "61002"]));
        assert!(fs::read(planted).unwrap() == before);
        as_user(OWNER, &[], || drop(open(planted)));

        drop(open("real"));
        symlink("/dev/shm/deltalock.real", "/dev/shm/deltalock.link").unwrap();
        symlink("/dev/shm/victim", "/dev/shm/deltalock.dangling").unwrap();
        assert_says(Segment::open("link"), &["symbolic link"]);
        assert_says(Segment::open("dangling"), &["symbolic link"]);
        assert!(!fs::exists("/dev/shm/victim").unwrap());
    });
}

#[test]
fn a_child_that_drops_its_privileges_keeps_its_handles() {
    with_private_shm(|| {
        let lock = lock("roots");
        let (worker, _) = holder(|| {
            become_user(OWNER, &[]);
            lock.clone()
        });
        assert!(lock.acquire_timeout(A_WHILE).unwrap().is_none());
        worker.kill();
        assert!(reports_death(&lock));
    });
}
