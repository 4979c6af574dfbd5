//! Both releases contend for each object while holders are killed.

use crate::contender::board::{CONTENDERS, DECISIONS, ROUNDS};
use crate::scene::{Scene, with_scenes};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

fn await_progress(scene: &Scene<'_>) {
    let before = scene.board.contenders.each_ref().map(|it| it.entries.load(SeqCst));
    scene.wait_for("every contender to get in", || {
        scene
            .board
            .contenders
            .iter()
            .zip(before)
            .all(|(it, before)| it.entries.load(SeqCst) > before)
    });
}

/// Each contender is killed once inside, and once wherever it happens to be.
fn contend(scene: &mut Scene<'_>, kinds: [&str; CONTENDERS], creator: usize) {
    eprintln!("{kinds:?}");
    let (board, mut random) = (scene.board, fastrand::Rng::with_seed(creator as u64));
    let first = scene.start(creator, "contend", kinds[creator]);
    scene.wait_for("the segment", || first.entries.load(SeqCst) > 0);
    for number in (0..CONTENDERS).filter(|&number| number != creator) {
        scene.start(number, "contend", kinds[number]);
    }
    let deaths_seen = || board.contenders.iter().map(|it| it.deaths_seen.load(SeqCst)).sum::<u64>();
    await_progress(scene);
    assert_eq!(deaths_seen(), 0);

    for (number, victim) in board.contenders.iter().enumerate() {
        victim.stay.store(1, SeqCst);
        scene.wait_for("a holder to stay inside", || victim.stay.load(SeqCst) == 2);
        // Anybody who gets in beside it meanwhile fails.
        std::thread::sleep(Duration::from_millis(10));
        let before = deaths_seen();
        scene.kill(number);
        scene.start(number, "contend", kinds[number]);
        // A permit with a high index may not be wanted again for a long time.
        if !["reader", "pair", "permits", "renaming"].contains(&kinds[number]) {
            scene.wait_for("the death to be reported", || deaths_seen() > before);
        }
    }
    for (number, kind) in kinds.into_iter().enumerate() {
        std::thread::sleep(Duration::from_micros(random.u64(..20_000)));
        scene.kill(number);
        scene.start(number, "contend", kind);
    }
    await_progress(scene);
    scene.assert_none_failed();
}

#[test]
fn the_default_lock_excludes_across_releases() {
    with_scenes(|scene| {
        for creator in [0, 1] {
            contend(&mut scene(), ["lock"; 4], creator);
            contend(&mut scene(), ["mutex"; 4], creator);
            contend(&mut scene(), ["lock", "lock", "owned", "owned"], creator);
        }
    });
}

#[test]
fn readers_and_writers_exclude_each_other_across_releases() {
    with_scenes(|scene| {
        contend(&mut scene(), ["lock", "lock", "reader", "reader"], 0);
        contend(&mut scene(), ["lock", "reader", "reader", "reader"], 1);
        contend(&mut scene(), ["reader", "lock", "reader", "reader"], 0);
    });
}

#[test]
fn permits_are_shared_out_across_releases() {
    with_scenes(|scene| {
        for (turn, kind) in ["permit", "permits", "renaming"].into_iter().enumerate() {
            contend(&mut scene(), [kind; 4], turn % 2);
        }
    });
}

#[test]
fn every_other_object_excludes_across_releases() {
    with_scenes(|scene| {
        let locks = ["timed", "lynch-shavit", "lamport"];
        let others = ["election", "lease"];
        for (turn, kind) in locks.into_iter().chain(others).enumerate() {
            contend(&mut scene(), [kind; 4], turn % 2);
        }
        contend(&mut scene(), ["pair"; 4], 0);
    });
}

#[test]
fn both_releases_reach_the_same_decisions() {
    with_scenes(|scene| {
        let mut scene = scene();
        let contenders = [0, 1].map(|number| scene.start(number, "agree", ""));
        let kills = 8;
        for kill in 0..kills {
            let (number, round) = (kill % 2, (kill * ROUNDS / kills) as u64);
            scene.wait_for("the next rounds", || contenders[number].entries.load(SeqCst) > round);
            scene.kill(number);
            scene.start(number, "agree", "");
        }
        scene.peers.iter_mut().filter_map(Option::take).for_each(|peer| peer.join());
        // A killed contender may have won a bit and told nobody.
        let outcomes = scene.board.decisions.as_flattened().iter();
        assert!(outcomes.filter(|it| it.load(SeqCst) != 0).count() >= (ROUNDS - kills) * DECISIONS);
    });
}
