//! Version 0.1.0, which is the released version in these tests, knows only the host's default segment.

use crate::contender::board::Board;
use crate::host::{become_user, close_above, private_tmpfs, privileged};
use crate::released;
use deltalock::{Error, Segment};
use deltalock_tests::{Peer, Release, eventually, isolated};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;

const USER: u32 = 61_001;
const HOST: &str = "/dev/shm/deltalock.default";
const OWN: &str = "/dev/shm/deltalock.default-user-61001";

/// Runs `body` with an empty `/dev/shm`, and a way to have the released version hold a lock.
#[allow(unsafe_code)]
fn on_a_host(body: impl Fn(&dyn Fn() -> Peer)) {
    let Some(program) = released::contender(Release::V0_1_0) else { return };
    isolated(|_| {
        if !privileged() {
            return;
        }
        let host = Peer::fork(|_| {
            // SAFETY: a forked child has one thread.
            unsafe { std::env::remove_var("DELTALOCK_SEGMENT") };
            let program = fs::read(&program).unwrap();
            private_tmpfs("/dev/shm", "mode=1777");
            std::env::set_current_dir("/dev/shm").unwrap();
            fs::write("released", program).unwrap();
            chmod("released", 0o755);
            let holder = &Board::beside("default").contenders[0];
            chmod("default.board", 0o666);
            body(&|| {
                holder.stay.store(1, SeqCst);
                let peer = Peer::fork(|_| {
                    become_user(USER, &[]);
                    let words = ["default", "0", "hold", "lock"];
                    panic!("{}", Command::new("./released").args(words).exec());
                });
                eventually("the holder", || (holder.stay.load(SeqCst) == 2).then_some(()));
                peer
            });
        });
        host.join();
    });
}

fn chmod(path: &str, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn as_user(check: impl Fn(deltalock::Result<Segment>)) {
    let user = Peer::fork(|_| {
        become_user(USER, &[]);
        check(Segment::open_default());
    });
    user.join();
}

fn is_kept_out(segment: deltalock::Result<Segment>) {
    assert!(segment.unwrap().lock("object").unwrap().try_acquire().unwrap().is_none());
}

fn is_on_own(segment: deltalock::Result<Segment>) {
    assert_eq!(segment.unwrap().path().to_str(), Some(OWN));
}

/// A process of this version that holds an object open, and nothing else of its default.
fn stay(then: impl Fn()) -> Peer {
    let peer = Peer::fork(|link| {
        become_user(USER, &[]);
        let _lock = Segment::open_default().unwrap().lock("other").unwrap();
        link.send(0);
        then();
        loop {
            std::thread::park();
        }
    });
    peer.receive();
    peer
}

#[test]
fn both_releases_meet_on_the_hosts_default_until_it_is_closed_to_them() {
    on_a_host(|released| {
        drop(Segment::options().mode(0o666).open_default().unwrap());
        let holder = released();
        as_user(is_kept_out);
        chmod(HOST, 0o600);
        as_user(|segment| assert!(segment.unwrap_err().to_string().contains("until they end")));
        holder.kill();
        as_user(is_on_own);
    });
}

#[test]
fn a_default_that_the_released_version_made_and_uses_comes_before_the_users_own() {
    on_a_host(|released| {
        drop(Segment::open_default().unwrap());
        let on_own = stay(|| ());
        fs::remove_file(HOST).unwrap();
        let holder = released();
        as_user(|segment| assert!(matches!(segment, Err(Error::TwoDefaults { .. }))));
        on_own.kill();
        as_user(is_kept_out);
        holder.kill();
        as_user(is_on_own);
    });
}

#[test]
fn a_deleted_default_counts_while_an_object_of_it_is_open() {
    on_a_host(|_| {
        drop(Segment::open_default().unwrap());
        let is_refused = |segment| assert!(matches!(segment, Err(Error::Replaced { .. })));
        let on_own = stay(|| ());
        fs::remove_file(OWN).unwrap();
        chmod(HOST, 0o666);
        as_user(is_refused);
        on_own.kill();

        chmod(HOST, 0o600);
        let closed = &deltalock_tests::shared_words(1)[0];
        let _daemon = stay(|| {
            close_above(2);
            closed.store(1, SeqCst);
        });
        eventually("it to close its descriptors", || (closed.load(SeqCst) == 1).then_some(()));
        [OWN, HOST].map(fs::remove_file).into_iter().for_each(Result::unwrap);
        as_user(is_refused);
    });
}

/// What a new process of the user gets while a child of root, after `change`, holds on root's default.
fn beside_a_worker(change: fn(), check: impl Fn(deltalock::Result<Segment>)) {
    let newcomer = Peer::fork(|link| {
        become_user(USER, &[]);
        link.receive();
        check(Segment::open_default());
    });
    let lock = Segment::open_default().unwrap().lock("job").unwrap();
    let worker = Peer::fork(|link| {
        change();
        let _guard = lock.acquire().unwrap();
        link.pause(0);
    });
    worker.receive();
    newcomer.send(0);
    newcomer.join();
}

#[test]
fn a_worker_that_has_dropped_root_keeps_its_new_user_from_a_second_default() {
    let drop_root = || become_user(USER, &[]);
    on_a_host(|_| {
        beside_a_worker(drop_root, |segment| {
            let refusal = segment.unwrap_err().to_string();
            assert!(refusal.contains("other processes of this user are on it"), "{refusal}");
        });
    });
    on_a_host(|_| {
        as_user(|segment| drop(segment.unwrap()));
        beside_a_worker(drop_root, |it| assert!(matches!(it, Err(Error::TwoDefaults { .. }))));
    });
}

#[test]
fn root_that_only_acts_as_a_user_does_not_shut_that_user_out() {
    on_a_host(|_| beside_a_worker(|| nix::unistd::seteuid(USER.into()).unwrap(), is_on_own));
}
