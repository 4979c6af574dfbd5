//! Each release understands the file locks of the other.

use crate::host::{become_user, close_above};
use crate::scene::with_scenes;
use deltalock::Segment;
use deltalock_tests::{Peer, shared_words};
use std::fs;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

#[test]
fn a_segment_that_one_release_still_uses_is_not_made_anew_by_the_other() {
    with_scenes(|scene| {
        for (number, whole_directory) in [(0, false), (0, true), (1, false), (1, true)] {
            let mut scene = scene();
            let user = scene.start(number, "hold", "lock");
            scene.wait_for("the first user", || user.entered_at.load(SeqCst) != 0);
            fs::remove_file(scene.path).unwrap();
            if whole_directory {
                let directory = Path::new(scene.path).parent().unwrap();
                fs::remove_dir_all(directory).unwrap();
                fs::create_dir(directory).unwrap();
            }
            scene.start(1 - number, "be-refused", "");
            scene.peers[1 - number].take().unwrap().join();
        }
    });
}

#[test]
fn the_released_version_does_not_take_a_daemon_of_this_one_for_dead() {
    with_scenes(|scene| {
        let (mut scene, inside) = (scene(), &shared_words(1)[0]);
        let parent = Peer::fork(|link| {
            let lock = Segment::open(scene.path).unwrap().lock("object").unwrap();
            let _daemon = Peer::fork(|_| {
                close_above(2);
                if nix::unistd::geteuid().is_root() {
                    become_user(61_003, &[]);
                }
                let _guard = lock.acquire().unwrap();
                inside.store(1, SeqCst);
                loop {
                    std::thread::park();
                }
            });
            drop(lock);
            link.receive();
        });
        scene.wait_for("the daemon", || inside.load(SeqCst) == 1);
        let waiter = scene.start(0, "hold", "lock");
        scene.wait_for("the waiter to ask", || waiter.asked_at.load(SeqCst) != 0);
        // Long enough for it to look for the holder's file lock twice.
        std::thread::sleep(std::time::Duration::from_millis(300));
        assert_eq!(waiter.entered_at.load(SeqCst), 0, "there are two holders");
        parent.send(0);
        scene.wait_for("the waiter to get in", || waiter.entered_at.load(SeqCst) != 0);
        assert_eq!(waiter.deaths_seen.load(SeqCst), 1);
    });
}
