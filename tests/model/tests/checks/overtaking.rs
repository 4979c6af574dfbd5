//! A waiter that may stall for any time, beside a newcomer that keeps coming back.

use deltalock_model::Fault::{NeverOverdue, SlowIsStopped};
use deltalock_model::Scenario;
use deltalock_model::Wait::{Forever, Never};
use deltalock_model::programs::Mode::{self, Lead, Read};
use deltalock_model::programs::Then::{GiveWay, Release};
use deltalock_model::programs::{PERMIT, RESIDENT, rounds, visits};
use deltalock_model::specs::Overtaking;

/// One entry that was under way, and one that finds the waiter overdue.
const BOUND: u8 = 2;
/// The waiter and the newcomer, for each kind of object.
const PAIRS: [(Mode, Mode); 5] = [
    (RESIDENT, RESIDENT),
    (RESIDENT, Read),
    (Read, RESIDENT),
    (PERMIT, PERMIT),
    (Lead(0), Lead(0)),
];

fn scenario((waiter, newcomer): (Mode, Mode)) -> Scenario {
    let then = if newcomer == RESIDENT { GiveWay } else { Release };
    let tries = [(newcomer, Never, then); BOUND as usize + 1];
    Scenario::new(format!("slow waiter as {waiter:?} and newcomer as {newcomer:?}"))
        .process(rounds(waiter, 1))
        .process(visits(&[&tries[..], &[(newcomer, Forever, then)]].concat()))
        .permits((waiter == PERMIT).into())
        .hurried()
        .gives_way()
        .epoch_wraps()
}

#[test]
fn a_slow_waiter_is_overtaken_at_most_twice() {
    for pair in PAIRS {
        scenario(pair).holds(Overtaking::at_most(BOUND, 0));
    }
}

#[test]
fn taking_slow_for_stopped_starves_it() {
    for pair in PAIRS {
        scenario(pair).fault(SlowIsStopped).fails(Overtaking::at_most(BOUND, 0), "overtaken");
    }
}

#[test]
fn leaving_the_reservation_to_the_waiter_starves_it() {
    for pair in PAIRS.into_iter().filter(|pair| pair.1 != RESIDENT) {
        scenario(pair).fault(NeverOverdue).fails(Overtaking::at_most(BOUND, 0), "overtaken");
    }
}
