//! A holder of either release wakes a waiter of the other, which need not fall back on its timer.

use crate::contender::board::now;
use crate::host::go_realtime;
use crate::scene::{Scene, with_scenes};
use deltalock_tests::{Peer, skipped};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Half of the time after which a sleeping waiter of any release first looks for itself.
pub const PROMPT: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug)]
struct Handover {
    /// The holder's number, and so its release.
    holder: usize,
    task: &'static str,
    kinds: [&'static str; 2],
    kill: bool,
    real_time: bool,
}

impl Handover {
    /// How long after the holder's release or death the waiter is in.
    fn delay(self, mut scene: Scene<'_>) -> Duration {
        scene.board.contenders[self.holder].stay.store(1, SeqCst);
        let holder = scene.start(self.holder, self.task, self.kinds[0]);
        scene.wait_for("the holder", || holder.stay.load(SeqCst) == 2);
        let prepare = || assert!(!self.real_time || go_realtime());
        let waiter = scene.start_after(prepare, 1 - self.holder, "hold", self.kinds[1]);
        scene.wait_for("the waiter to ask", || waiter.asked_at.load(SeqCst) != 0);
        std::thread::sleep(Duration::from_millis(5));
        assert_eq!(waiter.entered_at.load(SeqCst), 0, "{self:?}: there are two holders");

        let killed_at = now();
        if self.kill {
            scene.kill(self.holder);
        } else {
            holder.stay.store(0, SeqCst);
        }
        scene.wait_for("the waiter to get in", || waiter.entered_at.load(SeqCst) != 0);
        let died = self.kill && self.kinds[0] != "reader";
        assert_eq!(waiter.deaths_seen.load(SeqCst), u64::from(died), "{self:?}");
        let freed_at = if self.kill { killed_at } else { holder.left_at.load(SeqCst) };
        Duration::from_nanos(waiter.entered_at.load(SeqCst) - freed_at)
    }
}

/// Each way in which a holder with this task can hand over to the other release.
fn handovers(task: &'static str, kinds: [&'static str; 2], real_time: bool) -> [Handover; 4] {
    [(0, false), (0, true), (1, false), (1, true)].map(|(holder, kill)| Handover {
        holder,
        task,
        kinds,
        kill,
        real_time,
    })
}

fn assert_prompt<'a>(scene: &dyn Fn() -> Scene<'a>, real_time: bool) {
    let alike = ["lock", "mutex", "owned", "permit", "election"].map(|kind| ("hold", [kind; 2]));
    let others =
        [("reside", ["lock"; 2]), ("hold", ["lock", "reader"]), ("hold", ["reader", "lock"])];
    for (task, kinds) in alike.into_iter().chain(others) {
        for handover in handovers(task, kinds, real_time) {
            // A busy host can delay any one wake-up, but a missing one is missing every time.
            assert!((0..20).any(|_| handover.delay(scene()) < PROMPT), "{handover:?}");
        }
    }
}

#[test]
fn each_release_wakes_the_other() {
    with_scenes(|scene| assert_prompt(scene, false));
}

#[test]
fn each_release_wakes_a_real_time_waiter_of_the_other() {
    with_scenes(|scene| match Peer::fork(|link| link.send(go_realtime().into())).receive() {
        0 => skipped("SCHED_FIFO is denied"),
        _ => assert_prompt(scene, true),
    });
}

/// Under contention a busy host could break what they assume, so they only take turns.
#[test]
fn the_locks_that_assume_delta_are_handed_over() {
    with_scenes(|scene| {
        for kind in ["fischer", "alur-taubenfeld"] {
            for handover in handovers("hold", [kind; 2], false) {
                handover.delay(scene());
            }
        }
    });
}
