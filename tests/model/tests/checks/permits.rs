//! Raynal and Taubenfeld's ℓ-exclusion and renaming.

use deltalock_model::Start::{Last, WhenReady};
use deltalock_model::Wait::{Forever, Never, Timeout};
use deltalock_model::programs::Mode::Permit;
use deltalock_model::programs::Then::{Abandon, Keep, Release};
use deltalock_model::programs::{
    acquire, first_holder, latecomer, release, rounds, several, visits,
};
use deltalock_model::specs::Exclusion;
use deltalock_model::{Mark, Replay, Scenario, Timing};

#[test]
fn one_permit_has_one_holder() {
    for timing in [Timing::Honoured, Timing::Violated] {
        Scenario::new("one permit")
            .permits(1)
            .process(visits(&[(Permit, Forever, Abandon), (Permit, Forever, Release)]))
            .process(rounds(Permit, 1))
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
            .processes(3, visits(&[(Permit, Never, Keep)]))
            .timing(timing)
            .holds(Exclusion::permits(2));
    }
}

#[test]
fn a_waiter_gets_whichever_permit_comes_back() {
    Scenario::new("two permits, one kept")
        .permits(2)
        .process(first_holder(Permit, Keep))
        .process_from(WhenReady, rounds(Permit, 1))
        .process_from(WhenReady, rounds(Permit, 1))
        .crashes(1)
        .holds(Exclusion::permits(2));
}

/// Takes both permits before the others start, and gives both back.
fn hoarder(m: &Replay<'_>) {
    let held = [(); 2].map(|()| acquire(m, Permit, Forever));
    m.mark(Mark::Ready);
    for held in held.into_iter().flatten() {
        release(m, Permit, held, Release);
    }
}

#[test]
fn two_permits_that_come_back_wake_two_waiters() {
    Scenario::new("two permits, hoarded")
        .permits(2)
        .process(hoarder)
        .hurried()
        .epoch_wraps()
        .process_from(WhenReady, visits(&[(Permit, Forever, Keep)]))
        .process_from(WhenReady, visits(&[(Permit, Forever, Keep)]))
        .holds(Exclusion::permits(2));
}

#[test]
fn deaths_and_timeouts_leave_the_permit_free() {
    Scenario::new("holder, timeout and latecomer")
        .permits(1)
        .process(rounds(Permit, 1))
        .process(visits(&[(Permit, Timeout, Release)]))
        .process_from(Last, latecomer(Permit))
        .crashes(2)
        .holds(Exclusion::permits(1));
}

#[test]
fn two_workers_take_the_two_smallest_names() {
    Scenario::new("renaming")
        .permits(3)
        .processes(2, rounds(Permit, 2))
        .crashes(1)
        .holds(Exclusion::permits(2));
}

#[test]
fn three_workers_get_three_names() {
    Scenario::new("renaming")
        .permits(3)
        .processes(3, visits(&[(Permit, Forever, Keep)]))
        .holds(Exclusion::permits(3));
}

#[test]
fn three_wait_for_two_permits() {
    Scenario::new("two permits")
        .permits(2)
        .processes(3, rounds(Permit, 1))
        .epoch_wraps()
        .hurried()
        .fair()
        .holds(Exclusion::permits(2));
}

#[test]
fn two_that_each_need_both_permits_do_not_deadlock() {
    Scenario::new("two requests for two permits")
        .processes(2, several(2, Forever))
        .permits(2)
        .epoch_wraps()
        .hurried()
        .holds(Exclusion::permits(2));
}

#[test]
fn a_large_request_waits_for_a_holder_that_leaves_or_dies() {
    Scenario::new("a request for one permit and one for two")
        .process(rounds(Permit, 1))
        .process(several(2, Forever))
        .permits(2)
        .epoch_wraps()
        .hurried()
        .crashes(1)
        .holds(Exclusion::permits(2));
}
