//! Condition variables and values between version 0.2.0 and this one.

use crate::contender::board::now;
use crate::signaller::{self, Counts};
use crate::{released, waking};
use deltalock::Segment;
use deltalock::internal::Inspector;
use deltalock_tests::{Peer, eventually, isolated};
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

/// A fresh segment, and the released program.
struct Scene<'a> {
    path: &'a str,
    released: &'a Path,
}

fn with_scene(body: impl Fn(&Scene<'_>)) {
    let Some(released) = released::signaller() else { return };
    isolated(|path| body(&Scene { path, released: &released }));
}

impl Scene<'_> {
    fn start(&self, is_released: bool, task: &str) -> Peer {
        let arguments = [self.path, task].map(String::from);
        Peer::fork(|_| {
            if is_released {
                panic!("{}", Command::new(self.released).args(&arguments).exec());
            }
            signaller::run(&arguments).unwrap();
        })
    }

    /// Starts a task, and returns once it waits.
    fn sleeper(&self, is_released: bool, task: &str) -> Peer {
        let peer = self.start(is_released, task);
        eventually("a waiter", || {
            let objects = Inspector::open(self.path).ok()?.snapshot().ok()?.objects;
            let mut waiters =
                objects.iter().filter(|it| it.name != "lock").flat_map(|it| &it.waiters);
            waiters.any(|who| who.namespace_pid == peer.id()).then_some(())
        });
        peer
    }

    /// Waits for a task to finish, and gives the time at which it did.
    fn finished_at(&self, peer: &Peer) -> u64 {
        let link = format!("{}.finished-{}", self.path, peer.id());
        let time = eventually("a task to finish", || fs::read_link(&link).ok());
        fs::remove_file(link).unwrap();
        time.to_str().unwrap().parse().unwrap()
    }

    fn count(&self) -> u64 {
        Segment::open(self.path).unwrap().value::<Counts>("value").unwrap().get().unwrap()[0]
    }
}

#[test]
fn each_release_wakes_the_other_promptly() {
    with_scene(|scene| {
        let tasks = [
            ("await-notification", "notify-one"),
            ("await-notification", "notify-all"),
            ("await-value", "raise"),
        ];
        for ((wait, wake), is_released) in
            tasks.into_iter().flat_map(|it| [(it, false), (it, true)])
        {
            let delay = || {
                let _ = fs::remove_file(scene.path);
                let waiter = scene.sleeper(is_released, wait);
                let asleep_at = now();
                let waker = scene.start(!is_released, wake);
                let (told_at, woke_at) = (scene.finished_at(&waker), scene.finished_at(&waiter));
                assert!(woke_at > asleep_at, "it did not wait");
                Duration::from_nanos(woke_at.saturating_sub(told_at))
            };
            // A busy host can delay any one wake-up, but a missing one is missing every time.
            assert!(
                (0..40).any(|_| delay() < waking::PROMPT),
                "{wake}, to released: {is_released}"
            );
        }
    });
}

#[test]
fn notify_all_reaches_the_waiters_of_both_releases() {
    with_scene(|scene| {
        for is_released in [false, true] {
            let waiters =
                [true, false, true, false].map(|it| scene.sleeper(it, "await-notification"));
            let _notifier = scene.start(is_released, "notify-all");
            waiters.iter().for_each(|waiter| _ = scene.finished_at(waiter));
        }
    });
}

#[test]
fn no_update_is_lost_or_torn() {
    with_scene(|scene| {
        let raisers = [true, false, true, false].map(|it| scene.start(it, "raise-often"));
        raisers.iter().for_each(|raiser| _ = scene.finished_at(raiser));
        assert_eq!(scene.count(), 8000);
    });
}

#[test]
fn the_releases_take_turns_through_kills() {
    with_scene(|scene| {
        let start = |side: usize| scene.start(side == 0, ["even-turns", "odd-turns"][side]);
        let mut sides = [0, 1].map(|side| Some(start(side)));
        for side in (0..40).map(|kill| kill % 2) {
            let before = scene.count();
            eventually("more turns", || (scene.count() > before + 20).then_some(()));
            sides[side].take().unwrap().kill();
            sides[side] = Some(start(side));
        }
    });
}
