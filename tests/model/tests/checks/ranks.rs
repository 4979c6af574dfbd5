//! Waiters that go ahead of others, and loans of priority.

use deltalock_model::Fault::NoRepayment;
use deltalock_model::Scenario;
use deltalock_model::Start::{Last, WhenReady};
use deltalock_model::Wait::{Never, Timeout};
use deltalock_model::algorithms::machine::Rank::{Frequent, Occasional, RealTime};
use deltalock_model::programs::Mode::Read;
use deltalock_model::programs::Then::Release;
use deltalock_model::programs::{
    PERMIT, RESIDENT, first_holder, latecomer, resident, rounds, visits,
};
use deltalock_model::specs::{Exclusion, Overtaking};

fn holder_and_lender() -> Scenario {
    Scenario::new("holder and real-time waiter")
        .process(rounds(RESIDENT, 2))
        .process(rounds(RESIDENT, 1))
        .ranked(RealTime(1))
}

#[test]
fn a_loan_ends_with_the_hold() {
    holder_and_lender().crashes(1).restless().loans_fail().holds(Exclusion::lock());
}

#[test]
fn a_loan_that_is_not_repaid_is_a_dead_end() {
    holder_and_lender().fault(NoRepayment).fails(Exclusion::lock(), "dead end");
}

#[test]
fn a_resident_repays() {
    for mode in [RESIDENT, Read] {
        Scenario::new(format!("resident and real-time waiter as {mode:?}"))
            .process(resident(2))
            .process_from(WhenReady, rounds(mode, 1))
            .ranked(RealTime(1))
            .crashes(1)
            .loans_fail()
            .holds(Exclusion::lock());
    }
}

#[test]
fn a_real_time_writer_waits_for_a_reader() {
    Scenario::new("reader and real-time writer")
        .process(rounds(Read, 1))
        .process(rounds(RESIDENT, 1))
        .ranked(RealTime(1))
        .crashes(1)
        .holds(Exclusion::lock());
}

#[test]
fn a_lender_that_gives_up_or_dies_leaves_nothing_behind() {
    Scenario::new("holder, real-time waiter that gives up and latecomer")
        .process(first_holder(RESIDENT, Release))
        .process_from(WhenReady, visits(&[(RESIDENT, Timeout, Release)]))
        .ranked(RealTime(1))
        .process_from(Last, latecomer(RESIDENT))
        .crashes(1)
        .holds(Exclusion::lock());
}

fn two_waiters(name: &str) -> Scenario {
    Scenario::new(format!("holder, waiter and {name}"))
        .process(first_holder(RESIDENT, Release))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .hurried()
}

#[test]
fn a_later_waiter_goes_ahead() {
    let second = |scenario: Scenario| scenario.process_from(WhenReady, rounds(RESIDENT, 1));
    second(two_waiters("visitor")).ranked(Occasional).holds(Exclusion::lock());
    second(two_waiters("promoted one")).reranked(Occasional).holds(Exclusion::lock());
    second(two_waiters("higher one").ranked(RealTime(1)))
        .ranked(RealTime(2))
        .holds(Exclusion::lock());
}

/// A waiter that stands first only by a loan falls back when the loan ends, and the next takes over.
#[test]
fn a_lent_rank_ends() {
    let scenario = two_waiters("one whose loan ends").process_from(WhenReady, rounds(RESIDENT, 1));
    scenario.ranked(RealTime(1)).reranked(Frequent).holds(Exclusion::lock());
}

#[test]
#[ignore = "deep"]
fn a_later_waiter_goes_ahead_and_one_dies() {
    let scenario = two_waiters("real-time one").process_from(WhenReady, rounds(RESIDENT, 1));
    scenario.ranked(RealTime(1)).crashes(1).patient().holds(Exclusion::lock());
}

#[test]
fn a_visitor_waits_for_a_permit() {
    Scenario::new("permit holder and visitor")
        .process(rounds(PERMIT, 2))
        .process(rounds(PERMIT, 1))
        .ranked(Occasional)
        .permits(1)
        .epoch_wraps()
        .crashes(1)
        .holds(Exclusion::permits(1));
}

/// Once it has run to reserve the lock. The newcomer here never gives way by itself.
#[test]
fn a_visitor_that_runs_is_not_starved() {
    Scenario::new("visitor and endless newcomer")
        .process(rounds(RESIDENT, 1))
        .ranked(Occasional)
        .process(visits(&[(RESIDENT, Never, Release); 4]))
        .hurried()
        .holds(Overtaking::at_most(1, 0).once_reserved());
}
