//! The default lock, with its queue, its sleeping and its waking.

use deltalock_model::Start::{HeirOf, Last, WhenReady};
use deltalock_model::Wait::{Forever, Never, Timeout};
use deltalock_model::programs::Then::{Abandon, GiveWay, Release, Reside};
use deltalock_model::programs::{
    RESIDENT, first_holder, heir, latecomer, resident, rounds, visits,
};
use deltalock_model::specs::Exclusion;
use deltalock_model::{Op, Scenario, Timing};

#[test]
fn two_contend_on_the_slow_path() {
    for timing in [Timing::Honoured, Timing::Violated] {
        let proof = Scenario::new("resident lock, twice each")
            .processes(2, rounds(RESIDENT, 2))
            .timing(timing)
            .crashes(1)
            .restless()
            .crowds()
            .holds(Exclusion::lock());
        assert!(proof.takes("parking.rs", |op| matches!(op, Op::Sleep { .. })));
        assert!(proof.takes("parking.rs", |op| matches!(op, Op::Wake(_))));
    }
}

#[test]
fn a_resident_is_turned_out() {
    for timing in [Timing::Honoured, Timing::Violated] {
        let proof = Scenario::new("resident and contender")
            .process(resident(2))
            .process_from(WhenReady, rounds(RESIDENT, 1))
            .timing(timing)
            .crashes(1)
            .restless()
            .crowds()
            .holds(Exclusion::lock());
        assert!(proof.takes("eviction.rs", |op| matches!(op, Op::Barrier(_))));
    }
}

#[test]
fn residency_changes_hands() {
    Scenario::new("both move in")
        .processes(2, visits(&[(RESIDENT, Forever, Reside), (RESIDENT, Forever, Release)]))
        .crashes(1)
        .holds(Exclusion::lock());
}

#[test]
fn a_denied_barrier_lets_nobody_in() {
    Scenario::new("resident and contender")
        .process(resident(2))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .barriers_fail()
        .holds(Exclusion::lock());
}

#[test]
fn a_panic_inside_is_reported_on_both_paths() {
    let plan = [(RESIDENT, Forever, Reside), (RESIDENT, Forever, Abandon)];
    Scenario::new("holders that abandon")
        .process(visits(&plan))
        .process(visits(&[(RESIDENT, Forever, Abandon), (RESIDENT, Forever, Release)]))
        .holds(Exclusion::lock());
}

#[test]
fn a_resident_that_abandons_steps_down() {
    let plan = [Reside, Abandon, Release].map(|then| (RESIDENT, Forever, then));
    Scenario::new("a resident that abandons and returns")
        .process(visits(&plan))
        .process(visits(&[(RESIDENT, Forever, Release)]))
        .crashes(1)
        .holds(Exclusion::lock());
}

#[test]
fn deaths_and_timeouts_leave_the_lock_free() {
    Scenario::new("resident, timeout and latecomer")
        .process(resident(1))
        .process_from(WhenReady, visits(&[(RESIDENT, Timeout, Release)]))
        .process_from(Last, latecomer(RESIDENT))
        .crashes(2)
        .holds(Exclusion::lock());
}

/// The waiter may time out or die just as the lock is reserved for it.
#[test]
fn a_holder_gives_way() {
    Scenario::new("holder that gives way, timeout and latecomer")
        .process(visits(&[(RESIDENT, Forever, GiveWay), (RESIDENT, Forever, Release)]))
        .process(visits(&[(RESIDENT, Timeout, Release)]))
        .process_from(Last, latecomer(RESIDENT))
        .crashes(1)
        .holds(Exclusion::lock());
    Scenario::new("holder that gives way, waiter and timeout")
        .process(first_holder(RESIDENT, GiveWay))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .process_from(WhenReady, visits(&[(RESIDENT, Timeout, Release)]))
        .hurried()
        .holds(Exclusion::lock());
}

#[test]
fn three_contend() {
    Scenario::new("resident lock")
        .processes(3, rounds(RESIDENT, 1))
        .hurried()
        .fair()
        .holds(Exclusion::lock());
}

fn holder_and_two_waiters() -> Scenario {
    Scenario::new("holder and two waiters")
        .process(first_holder(RESIDENT, Release))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .process_from(WhenReady, rounds(RESIDENT, 1))
}

/// In one schedule a waiter shows its ticket after a later one has scanned the queue, enters and
/// dies. The later one must hear of that without its timer.
#[test]
fn the_queue_survives_a_death_at_any_step() {
    holder_and_two_waiters().hurried().crashes(1).patient().holds(Exclusion::lock());
}

#[test]
fn a_stopped_waiter_is_passed_over() {
    holder_and_two_waiters().hurried().stops(1).holds(Exclusion::lock());
}

#[test]
fn a_waiter_that_gives_up_strands_nobody() {
    Scenario::new("holder, waiter and timeout")
        .process(first_holder(RESIDENT, Release))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .process_from(WhenReady, visits(&[(RESIDENT, Timeout, Release)]))
        .hurried()
        .holds(Exclusion::lock());
}

#[test]
fn a_resident_meets_two_that_try() {
    Scenario::new("resident and two tries")
        .process(resident(1))
        .process_from(WhenReady, visits(&[(RESIDENT, Never, Reside)]))
        .process_from(WhenReady, visits(&[(RESIDENT, Never, Release)]))
        .hurried()
        .crashes(1)
        .patient()
        .holds(Exclusion::lock());
}

#[test]
#[ignore = "deep"]
fn a_resident_meets_a_waiter_and_a_try() {
    Scenario::new("resident, waiter and try")
        .process(resident(1))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .process_from(WhenReady, visits(&[(RESIDENT, Never, Release)]))
        .holds(Exclusion::lock());
}

#[test]
fn a_dead_participants_slot_is_reused() {
    Scenario::new("resident, contender and heir")
        .process(resident(1))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .process_from(HeirOf(0), heir(rounds(RESIDENT, 1)))
        .crashes(1)
        .patient()
        .holds(Exclusion::lock());
}

#[test]
#[ignore = "deep"]
fn a_resident_meets_two_waiters() {
    Scenario::new("resident and two waiters")
        .process(resident(1))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .hurried()
        .holds(Exclusion::lock());
}

#[test]
#[ignore = "deep"]
fn three_contend_and_two_die() {
    Scenario::new("resident lock")
        .processes(3, rounds(RESIDENT, 1))
        .hurried()
        .crashes(2)
        .patient()
        .holds(Exclusion::lock());
}

#[test]
#[ignore = "deep"]
fn the_queue_survives_a_death_among_restless_waiters() {
    holder_and_two_waiters().hurried().crashes(1).patient().restless().holds(Exclusion::lock());
}

/// A revoker sees the resident outside, and stalls while that is turned out and moves in again.
#[test]
fn what_a_revoker_saw_does_not_outlast_the_residency() {
    let plan = [Reside, Reside, Release].map(|then| (RESIDENT, Forever, then));
    Scenario::new("a resident that returns, and a try")
        .process(visits(&plan))
        .process(visits(&[(RESIDENT, Never, Release)]))
        .holds(Exclusion::lock());
}
