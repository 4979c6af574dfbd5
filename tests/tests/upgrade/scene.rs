//! Contenders of an earlier release and of this one on one segment.

use crate::contender::board::{Board, Contender};
use crate::{contender, released};
use deltalock_tests::{Peer, eventually, isolated};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;

/// Contenders with even numbers are of the released version, and those with odd ones of today's.
pub struct Scene<'a> {
    pub board: &'static Board,
    pub peers: [Option<Peer>; 4],
    pub path: &'a str,
    released: &'a Path,
}

/// Runs a test once for each earlier release, with a function that makes a fresh scene. Only one scene
/// may exist at a time.
pub fn with_scenes(body: impl for<'a> Fn(&'a dyn Fn() -> Scene<'a>)) {
    let Some(programs) = released::contenders() else { return };
    isolated(|path| {
        for released in &programs {
            eprintln!("beside {released:?}");
            body(&|| Scene {
                board: Board::beside(path),
                peers: Default::default(),
                path,
                released,
            });
        }
    });
}

impl Scene<'_> {
    pub fn start(&mut self, number: usize, task: &str, kind: &str) -> &'static Contender {
        self.start_after(|| (), number, task, kind)
    }

    /// Starts a contender whose process first runs `prepare`.
    pub fn start_after(
        &mut self,
        prepare: impl FnOnce(),
        number: usize,
        task: &str,
        kind: &str,
    ) -> &'static Contender {
        let arguments = [self.path, &number.to_string(), task, kind].map(String::from);
        self.peers[number] = Some(Peer::fork(|_| {
            prepare();
            if number.is_multiple_of(2) {
                panic!("{}", Command::new(self.released).args(&arguments).exec());
            }
            contender::run(&arguments).unwrap();
        }));
        &self.board.contenders[number]
    }

    pub fn kill(&mut self, number: usize) {
        self.assert_none_failed();
        let victim = &self.board.contenders[number];
        victim.doomed.store(1, SeqCst);
        self.peers[number].take().unwrap().kill();
        [&victim.inside, &victim.stay, &victim.doomed]
            .iter()
            .for_each(|word| word.store(0, SeqCst));
    }

    #[track_caller]
    pub fn wait_for(&self, what: &str, condition: impl Fn() -> bool) {
        eventually(what, || {
            self.assert_none_failed();
            condition().then_some(())
        });
    }

    #[track_caller]
    pub fn assert_none_failed(&self) {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        for (number, peer) in self.peers.iter().enumerate() {
            let Some(peer) = peer else { continue };
            let status = waitid(Id::Pid(peer.pid), flags).unwrap();
            let fine = matches!(status, WaitStatus::StillAlive | WaitStatus::Exited(_, 0));
            assert!(fine, "contender {number}: {status:?}");
        }
    }
}

impl Drop for Scene<'_> {
    fn drop(&mut self) {
        self.board.contenders.iter().for_each(|contender| contender.doomed.store(1, SeqCst));
        self.peers = Default::default();
        let _ = std::fs::remove_file(self.path);
        let _ = std::fs::remove_file(format!("{}.board", self.path));
    }
}
