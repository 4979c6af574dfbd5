//! A pool of senders and receivers on one queue, which are killed at random and replaced.
//!
//! Under `cargo test` the workers are in Rust, and there are a few hundred kills. The script
//! `tests/pool` asks for more through two variables. `DELTALOCK_POOL_KILLS` is the number of kills, and
//! `DELTALOCK_POOL_WORKERS` lists further programs, separated by colons, that do what [`worker`] says.

mod log;
mod pool;
mod referee;
mod worker;

use deltalock_tests::isolated;
use pool::{Pool, Program};
use std::env;
use worker::Fault;

/// The dead of one round stay unreaped until it ends, so this is also a number of zombies.
const KILLS_IN_A_ROUND: usize = 250;

#[test]
fn nothing_is_lost_torn_or_repeated_without_a_death() {
    let wanted = env::var("DELTALOCK_POOL_KILLS").map_or(500, |kills| kills.parse().unwrap());
    let others = env::var_os("DELTALOCK_POOL_WORKERS").unwrap_or_default();
    let others = env::split_paths(&others).filter(|path| !path.as_os_str().is_empty());
    let mut programs = Vec::from_iter(others.map(Program::Other));
    programs.resize(2.max(programs.len() + 1), Program::Rust(None));

    isolated(|path| {
        let mut pool = Pool::new(path, &programs);
        let (mut messages, mut repeats) = (0, 0);
        for _ in 0..usize::div_ceil(wanted, KILLS_IN_A_ROUND) {
            let tally = referee::judge(&pool.round(KILLS_IN_A_ROUND)).unwrap();
            (messages, repeats) = (messages + tally.messages, repeats + tally.repeats);
        }
        println!("{messages} messages and {repeats} redeliveries; kills: {}", pool.kills());
        assert!(repeats > 0, "no receiver was killed with a message");
    });
}

#[test]
fn the_referee_catches_each_kind_of_fault() {
    isolated(|path| {
        for (fault, verdict) in [
            (Fault::Loses, "lost"),
            (Fault::Tears, "torn"),
            (Fault::GivesBack, "without a death"),
            (Fault::SendsTwice, "twice"),
        ] {
            let programs = [Program::Rust(Some(fault))];
            let found = referee::judge(&Pool::new(path, &programs).round(10)).unwrap_err();
            assert!(found.contains(verdict), "{fault:?}: {found}");
        }
    });
}
