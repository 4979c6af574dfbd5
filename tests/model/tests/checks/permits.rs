//! Raynal and Taubenfeld's ℓ-exclusion and renaming, and the default semaphore on the same registers.

use deltalock_model::Start::{Last, WhenReady};
use deltalock_model::Wait::{Forever, Never, Timeout};
use deltalock_model::algorithms::machine::Span;
use deltalock_model::algorithms::permits::Claim;
use deltalock_model::programs::Then::{Abandon, Keep, Release};
use deltalock_model::programs::{
    PERMIT, TIMED_PERMIT, acquire, first_holder, latecomer, release, rounds, several, visits,
};
use deltalock_model::specs::Exclusion;
use deltalock_model::{Fault, Mark, Op, Replay, Scenario, Timing};

#[test]
fn one_permit_has_one_holder() {
    for timing in [Timing::Honoured, Timing::Violated] {
        Scenario::new("one permit")
            .permits(1)
            .process(visits(&[(TIMED_PERMIT, Forever, Abandon), (TIMED_PERMIT, Forever, Release)]))
            .process(rounds(TIMED_PERMIT, 1))
            .timing(timing)
            .crashes(1)
            .restless()
            .holds(Exclusion::permits(1));
    }
}

#[test]
fn three_try_for_two_permits() {
    for timing in [Timing::Honoured, Timing::Violated] {
        Scenario::new("two permits, tried")
            .permits(2)
            .processes(3, visits(&[(TIMED_PERMIT, Never, Keep)]))
            .timing(timing)
            .holds(Exclusion::permits(2));
    }
}

#[test]
fn a_waiter_gets_whichever_permit_comes_back() {
    Scenario::new("two permits, one kept")
        .permits(2)
        .process(first_holder(TIMED_PERMIT, Keep))
        .process_from(WhenReady, rounds(TIMED_PERMIT, 1))
        .process_from(WhenReady, rounds(TIMED_PERMIT, 1))
        .crashes(1)
        .holds(Exclusion::permits(2));
}

/// Takes both permits before the others start, and gives both back.
fn hoarder(m: &Replay<'_>) {
    let held = [(); 2].map(|()| acquire(m, TIMED_PERMIT, Forever));
    m.mark(Mark::Ready);
    for held in held.into_iter().flatten() {
        release(m, TIMED_PERMIT, held, Release);
    }
}

#[test]
fn two_permits_that_come_back_wake_two_waiters() {
    Scenario::new("two permits, hoarded")
        .permits(2)
        .process(hoarder)
        .hurried()
        .epoch_wraps()
        .process_from(WhenReady, visits(&[(TIMED_PERMIT, Forever, Keep)]))
        .process_from(WhenReady, visits(&[(TIMED_PERMIT, Forever, Keep)]))
        .holds(Exclusion::permits(2));
}

#[test]
fn deaths_and_timeouts_leave_the_permit_free() {
    Scenario::new("holder, timeout and latecomer")
        .permits(1)
        .process(rounds(TIMED_PERMIT, 1))
        .process(visits(&[(TIMED_PERMIT, Timeout, Release)]))
        .process_from(Last, latecomer(TIMED_PERMIT))
        .crashes(2)
        .holds(Exclusion::permits(1));
}

#[test]
fn two_workers_take_the_two_smallest_names() {
    Scenario::new("renaming")
        .permits(3)
        .processes(2, rounds(TIMED_PERMIT, 2))
        .crashes(1)
        .holds(Exclusion::permits(2));
}

#[test]
fn three_workers_get_three_names() {
    Scenario::new("renaming")
        .permits(3)
        .processes(3, visits(&[(TIMED_PERMIT, Forever, Keep)]))
        .holds(Exclusion::permits(3));
}

#[test]
fn three_wait_for_two_permits() {
    Scenario::new("two permits")
        .permits(2)
        .processes(3, rounds(TIMED_PERMIT, 1))
        .epoch_wraps()
        .hurried()
        .fair()
        .holds(Exclusion::permits(2));
}

#[test]
fn two_that_each_need_both_permits_do_not_deadlock() {
    Scenario::new("two requests for two permits")
        .processes(2, several(Claim::Timed, 2, Forever))
        .permits(2)
        .epoch_wraps()
        .hurried()
        .holds(Exclusion::permits(2));
}

#[test]
fn a_large_request_waits_for_a_holder_that_leaves_or_dies() {
    Scenario::new("a request for one permit and one for two")
        .process(rounds(TIMED_PERMIT, 1))
        .process(several(Claim::Timed, 2, Forever))
        .permits(2)
        .epoch_wraps()
        .hurried()
        .crashes(1)
        .holds(Exclusion::permits(2));
}

#[test]
fn the_default_semaphore_needs_no_delay() {
    let proof = Scenario::new("one permit, by compare-and-swap")
        .permits(1)
        .process(visits(&[(PERMIT, Forever, Abandon), (PERMIT, Forever, Release)]))
        .process(rounds(PERMIT, 1))
        .crashes(1)
        .restless()
        .holds(Exclusion::permits(1));
    assert!(!proof.takes(".rs", |op| matches!(op, Op::Delay(Span::Delta))));
}

#[test]
fn three_wait_for_two_default_permits() {
    Scenario::new("two permits, by compare-and-swap")
        .permits(2)
        .processes(3, rounds(PERMIT, 1))
        .hurried()
        .fair()
        .holds(Exclusion::permits(2));
    Scenario::new("requests for one and for two permits, by compare-and-swap")
        .permits(2)
        .process(rounds(PERMIT, 1))
        .process(several(Claim::Swap, 2, Forever))
        .hurried()
        .crashes(1)
        .holds(Exclusion::permits(2));
}

/// The timed claim is what releases before 0.3.0 run. Its write may land at any time after its read.
#[test]
fn the_two_claims_exclude_each_other() {
    let scenario = || {
        Scenario::new("compare-and-swap beside the timed claim")
            .permits(1)
            .process(rounds(PERMIT, 2))
            .process(rounds(TIMED_PERMIT, 1))
    };
    scenario().crashes(1).holds(Exclusion::permits(1));
    scenario().epoch_wraps().holds(Exclusion::permits(1));
    scenario().fault(Fault::SeizeIsPlain).fails(Exclusion::permits(1), "overlap");
    Scenario::new("compare-and-swap beside two timed claims, all tried")
        .permits(1)
        .process(visits(&[(PERMIT, Never, Release); 2]))
        .processes(2, visits(&[(TIMED_PERMIT, Never, Release)]))
        .holds(Exclusion::permits(1));
}
