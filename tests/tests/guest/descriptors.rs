//! Programs that close and reuse descriptors.

use crate::host::{fork_orphan, private_tmpfs, privileged};
use crate::objects::{Kind, LOCK, NAME};
use crate::own_files::{OwnFiles, drop_root};
use crate::support::*;
use nix::mount::{MsFlags, mount};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, wait, waitid};
use std::fs;
use std::path::{Path, PathBuf};

/// What a program opens under the numbers that it has closed.
#[derive(Clone, Copy, Debug)]
enum Reuse {
    Nothing,
    Log,
    Segment,
    Directory,
}

const REUSES: [Reuse; 4] = [Reuse::Nothing, Reuse::Log, Reuse::Segment, Reuse::Directory];

fn directory(path: &str) -> &Path {
    Path::new(path).parent().unwrap()
}

fn log(path: &str) -> PathBuf {
    directory(path).join("log")
}

fn close_and_reuse(files: &mut OwnFiles, reuse: Reuse, path: &str) {
    files.close_all();
    match reuse {
        Reuse::Nothing => {}
        Reuse::Log => files.reuse(&log(path)),
        Reuse::Segment => files.reuse(path.as_ref()),
        Reuse::Directory => files.reuse(directory(path)),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Closer {
    Parent,
    Child,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Confinement {
    None,
    User,
    Chroot,
    ChrootAndUser,
}

impl Confinement {
    fn enter(self, path: &str) {
        if matches!(self, Self::Chroot | Self::ChrootAndUser) {
            std::os::unix::fs::chroot(directory(path).join("empty")).unwrap();
            std::env::set_current_dir("/").unwrap();
        }
        if matches!(self, Self::User | Self::ChrootAndUser) {
            drop_root();
        }
    }
}

/// Runs `scene` for several kinds of object and every reuse, each in a process and a segment of its own.
fn each_case(path: &str, scene: impl Fn(&str, Kind, Reuse)) {
    fs::create_dir_all(directory(path).join("empty")).unwrap();
    fs::write(log(path), "").unwrap();
    for kind in [LOCK, Kind::Permit, Kind::Leader] {
        for reuse in REUSES {
            eprintln!("{kind:?}, reusing the numbers for {reuse:?}");
            drop(small(path, 16, 4));
            crowd(1, |_| scene(path, kind, reuse));
            fs::remove_file(path).unwrap();
            assert_eq!(fs::read(log(path)).unwrap(), b"");
        }
    }
}

/// A process that shares no descriptor with the others. Each message makes it check that the object is taken.
fn stranger(path: &str, kind: Kind) -> Peer {
    Peer::fork(|link| {
        loop {
            link.receive();
            kind.open(path).assert_taken();
            link.send(0);
        }
    })
}

/// A parent holds while its child tries, and then the child holds and is killed.
fn parent_and_child(path: &str, confinement: Confinement) {
    for closer in [Closer::Parent, Closer::Child, Closer::Both] {
        eprintln!("{closer:?} closing, confinement {confinement:?}");
        each_case(path, |path, kind, reuse| {
            let (stranger, mut files) = (stranger(path, kind), OwnFiles::new());
            let object = kind.open(path);
            let held = object.take_soon();
            if closer != Closer::Child {
                close_and_reuse(&mut files, reuse, path);
            }
            let child = Peer::fork(|link| {
                files.assert_untouched();
                if closer != Closer::Parent {
                    close_and_reuse(&mut files, reuse, path);
                }
                confinement.enter(path);
                object.assert_taken();
                link.pause(0);
                let held = object.take_soon();
                assert!(!held.owner_died);
                files.assert_untouched();
                link.pause(0);
            });
            child.receive();
            stranger.pause(0);
            drop(held);
            child.pause(0);
            object.assert_taken();
            stranger.pause(0);
            child.kill();
            assert!(object.take_soon().owner_died);
            drop(object);
            files.assert_untouched();
        });
    }
}

/// With no fork: a waiter closes its descriptors while another process holds, and then holds itself.
fn one_process(path: &str, confinement: Confinement) {
    eprintln!("confinement {confinement:?}");
    each_case(path, |path, kind, reuse| {
        let (holder, stranger) = (kind.holder(path), stranger(path, kind));
        crowd(1, |_| {
            let (segment, mut files) = (open(path), OwnFiles::new());
            let object = kind.open_in(&segment, NAME).unwrap();
            close_and_reuse(&mut files, reuse, path);
            confinement.enter(path);
            object.assert_taken();
            holder.pause(0);
            let held = object.take_soon();
            assert!(!held.owner_died);
            stranger.pause(0);
            drop(segment.lock("another").unwrap().acquire().unwrap());
            drop(held);
            drop((object, segment));
            files.assert_untouched();
        });
    });
}

const CONFINED: [Confinement; 3] =
    [Confinement::User, Confinement::Chroot, Confinement::ChrootAndUser];

/// Runs `body` with a segment on an overlay mount that only it sees, as in a container.
fn on_overlay(body: impl Fn(&str)) {
    isolated(|path| {
        if !privileged() {
            return;
        }
        crowd(1, |_| {
            let base = directory(path).to_str().unwrap();
            private_tmpfs(base, "mode=755");
            for name in ["lower", "upper", "work", "merged"] {
                fs::create_dir(format!("{base}/{name}")).unwrap();
            }
            let layers = format!("lowerdir={base}/lower,upperdir={base}/upper,workdir={base}/work");
            let (merged, overlay) = (format!("{base}/merged"), Some("overlay"));
            match mount(overlay, merged.as_str(), overlay, MsFlags::empty(), Some(layers.as_str()))
            {
                Ok(()) => body(&format!("{merged}/segment")),
                Err(error) => skipped(&format!("an overlay cannot be mounted: {error}")),
            }
        });
    });
}

#[test]
fn closing_and_reusing_around_a_fork_harms_nobody() {
    isolated(|path| parent_and_child(path, Confinement::None));
}

#[test]
fn closing_and_reusing_without_a_fork_harms_nobody() {
    isolated(|path| one_process(path, Confinement::None));
}

#[test]
fn a_child_that_daemonizes_takes_its_turn() {
    isolated(|path| {
        if privileged() {
            CONFINED.into_iter().for_each(|confinement| parent_and_child(path, confinement));
        }
    });
}

#[test]
fn a_process_that_confines_itself_takes_its_turn() {
    isolated(|path| {
        if privileged() {
            CONFINED.into_iter().for_each(|confinement| one_process(path, confinement));
        }
    });
}

#[test]
fn closing_and_reusing_on_an_overlay_harms_nobody() {
    on_overlay(|path| {
        one_process(path, Confinement::None);
        parent_and_child(path, Confinement::None);
    });
}

#[test]
fn a_child_that_daemonizes_on_an_overlay_takes_its_turn() {
    on_overlay(|path| {
        one_process(path, Confinement::ChrootAndUser);
        parent_and_child(path, Confinement::User);
    });
}

#[test]
fn a_daemon_keeps_what_it_holds_after_its_parent_has_gone() {
    let scenes = |path: &str| {
        each_case(path, |path, kind, reuse| {
            nix::sys::prctl::set_child_subreaper(true).unwrap();
            let stranger = stranger(path, kind);
            let parent = Peer::fork(|link| {
                let object = kind.open(path);
                if fork_orphan() {
                    close_and_reuse(&mut OwnFiles::new(), reuse, path);
                    link.pause(0);
                    Confinement::ChrootAndUser.enter(path);
                    let held = object.take_soon();
                    link.pause(0);
                    std::mem::forget(held);
                }
            });
            parent.receive();
            let ended = waitid(Id::Pid(parent.pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT);
            assert_eq!(ended, Ok(WaitStatus::Exited(parent.pid, 0)));
            parent.pause(0);
            stranger.pause(0);
            parent.send(0);
            assert!(kind.open(path).take_soon().owner_died);
            parent.join();
            assert!(matches!(wait(), Ok(WaitStatus::Exited(_, 0))));
        });
    };
    isolated(|path| _ = privileged().then(|| scenes(path)));
}
