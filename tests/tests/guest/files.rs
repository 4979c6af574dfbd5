//! The segment's file and directory: created by many at once, replaced in use, or under a limit.

use crate::host::{private_tmpfs, privileged};
use crate::objects::LOCK;
use crate::own_files::OwnFiles;
use crate::support::*;
use nix::mount::{MsFlags, mount};
use nix::sys::resource::{Resource, setrlimit};
use std::fs;
use std::path::Path;

/// Runs `body` in the scratch directory, which has a directory `app`.
fn in_scratch(body: impl Fn()) {
    isolated(|path| {
        std::env::set_current_dir(Path::new(path).parent().unwrap()).unwrap();
        fs::create_dir("app").unwrap();
        body();
    });
}

/// Likewise, on a tmpfs of its own in a private mount namespace.
fn with_mounts(body: impl Fn()) {
    in_scratch(|| {
        if privileged() {
            crowd(1, |_| {
                let here = std::env::current_dir().unwrap();
                private_tmpfs(here.to_str().unwrap(), "mode=755");
                std::env::set_current_dir(here).unwrap();
                fs::create_dir("app").unwrap();
                body();
            });
        }
    });
}

fn bind(directory: &str, target: &str) {
    fs::create_dir_all(target).unwrap();
    mount(Some(directory), target, None::<&str>, MsFlags::MS_BIND, None::<&str>).unwrap();
}

const SEGMENT: &str = "app/segment";

/// Newcomers are refused for as long as `holder` lives, and no longer.
#[track_caller]
fn assert_refused_until_gone(path: &str, holder: Peer) {
    let outcome = Segment::open(path);
    assert!(matches!(outcome, Err(Error::Replaced { .. })), "{outcome:?}");
    holder.kill();
    drop(LOCK.open(path).take_soon());
}

fn remake_directory() {
    fs::remove_dir_all("app").unwrap();
    fs::create_dir("app").unwrap();
}

fn swap_directory() {
    fs::create_dir("new").unwrap();
    drop(open("new/segment"));
    fs::rename("app", "old").unwrap();
    fs::rename("new", "app").unwrap();
}

fn roll_back_directory() {
    fs::rename("app", "old").unwrap();
    fs::rename("earlier", "app").unwrap();
}

fn restore_directory() {
    fs::create_dir("saved").unwrap();
    fs::copy(SEGMENT, "saved/segment").unwrap();
    fs::remove_dir_all("app").unwrap();
    fs::rename("saved", "app").unwrap();
}

fn delete_file() {
    fs::remove_file(SEGMENT).unwrap();
}

fn restore_file() {
    fs::copy(SEGMENT, "app/saved").unwrap();
    fs::rename("app/saved", SEGMENT).unwrap();
}

fn roll_back_file() {
    fs::rename("earlier/segment", SEGMENT).unwrap();
}

/// Leaves a directory `earlier`, whose segment was once in use under the usual name.
fn deploy_twice() {
    crowd(1, |_| drop(LOCK.open(SEGMENT).take_soon()));
    fs::rename("app", "earlier").unwrap();
    fs::create_dir("app").unwrap();
}

fn holder_without_descriptors() -> Peer {
    let peer = Peer::fork(|link| {
        let lock = LOCK.open(SEGMENT);
        let _held = lock.take_soon();
        OwnFiles::new().close_all();
        link.pause(0);
    });
    peer.receive();
    peer
}

/// One test of each change for each kind of holder.
macro_rules! refusals {
    ($($change:ident)*) => {$(
        mod $change {
            use super::*;

            #[test]
            fn under_a_holder_is_refused() {
                in_scratch(|| {
                    deploy_twice();
                    let holder = LOCK.holder(SEGMENT);
                    $change();
                    assert_refused_until_gone(SEGMENT, holder);
                });
            }

            #[test]
            fn under_a_holder_that_closed_its_descriptors_is_refused() {
                in_scratch(|| {
                    deploy_twice();
                    let holder = holder_without_descriptors();
                    $change();
                    assert_refused_until_gone(SEGMENT, holder);
                });
            }

            #[test]
            fn under_a_holder_behind_a_bind_mount_is_refused() {
                with_mounts(|| {
                    deploy_twice();
                    bind("app", "container");
                    let holder = LOCK.holder("container/segment");
                    $change();
                    assert_refused_until_gone(SEGMENT, holder);
                });
            }

            #[test]
            fn is_refused_to_a_newcomer_behind_a_bind_mount() {
                with_mounts(|| {
                    deploy_twice();
                    let holder = LOCK.holder(SEGMENT);
                    $change();
                    bind("app", "container");
                    assert_refused_until_gone("container/segment", holder);
                });
            }
        }
    )*};
}

refusals!(delete_file restore_file roll_back_file remake_directory swap_directory roll_back_directory restore_directory);

#[test]
fn segments_of_one_name_in_different_directories_are_not_mistaken_for_each_other() {
    with_mounts(|| {
        for directory in ["one/app", "two/app"] {
            fs::create_dir_all(directory).unwrap();
        }
        bind("one", "first");
        bind("two", "second");
        let paths = [SEGMENT, "first/app/segment", "second/app/segment"];
        let _holders = paths.map(|path| LOCK.holder(path));
        for path in [SEGMENT, "one/app/segment", "two/app/segment"] {
            LOCK.open(path).assert_taken();
        }
    });
}

#[test]
fn looking_at_a_segment_that_was_deleted_in_use_says_so() {
    in_scratch(|| {
        let holder = LOCK.holder(SEGMENT);
        delete_file();
        assert_says(Inspector::open(SEGMENT).map(drop), &["deleted", "in use"]);
        holder.kill();
        assert!(matches!(Inspector::open(SEGMENT), Err(Error::NoSegment { .. })));
    });
}

#[test]
fn sixteen_first_users_need_the_room_of_one_segment() {
    with_mounts(|| {
        drop(open("./measured"));
        let room = fs::metadata("measured").unwrap().len() + (64 << 10);
        private_tmpfs("app", &format!("size={room}"));
        for _ in 0..8 {
            let entries = &shared_words(1)[0];
            crowd(16, |_| {
                let lock = LOCK.open(SEGMENT);
                let _held = lock.take_soon();
                racy_increment(entries, true);
            });
            assert_eq!(entries.load(Relaxed), 16);
            assert_eq!(fs::read_dir("app").unwrap().count(), 1);
            delete_file();
        }
    });
}

#[test]
fn a_file_size_limit_gives_a_message_and_bars_only_creation() {
    in_scratch(|| {
        for limit in [0, 4096, 1 << 20] {
            crowd(1, |_| {
                setrlimit(Resource::RLIMIT_FSIZE, limit, limit).unwrap();
                assert_says(Segment::open(SEGMENT), &["segment", "limit"]);
            });
            assert_eq!(fs::read_dir("app").unwrap().count(), 0);
        }
        drop(open(SEGMENT));
        crowd(1, |_| {
            setrlimit(Resource::RLIMIT_FSIZE, 0, 0).unwrap();
            drop(LOCK.open(SEGMENT).take_soon());
        });
    });
}
