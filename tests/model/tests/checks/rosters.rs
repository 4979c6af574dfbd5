//! The rosters that spare a search of all slots. Other scenarios leave them out, to keep their states few.

use deltalock_model::Fault::NoSignature;
use deltalock_model::Scenario;
use deltalock_model::Start::WhenReady;
use deltalock_model::Wait::Timeout;
use deltalock_model::programs::Then::Release;
use deltalock_model::programs::{RESIDENT, first_holder, rounds, visits};
use deltalock_model::specs::Exclusion;

#[test]
fn a_waiter_is_found_through_the_roster() {
    Scenario::new("resident lock, twice each")
        .processes(2, rounds(RESIDENT, 2))
        .rosters()
        .hurried()
        .crashes(1)
        .patient()
        .holds(Exclusion::lock());
}

/// One waiter narrows the roster as it leaves, just as the other joins.
fn one_leaves_as_another_joins() -> Scenario {
    Scenario::new("holder, waiter and timeout")
        .process(first_holder(RESIDENT, Release))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .process_from(WhenReady, visits(&[(RESIDENT, Timeout, Release)]))
        .rosters()
        .hurried()
}

#[test]
fn narrowing_drops_nobody_who_waits() {
    one_leaves_as_another_joins().holds(Exclusion::lock());
}

#[test]
fn narrowing_with_no_signature_loses_a_waiter() {
    one_leaves_as_another_joins().fault(NoSignature).fails(Exclusion::lock(), "dead end");
}
