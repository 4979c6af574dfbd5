//! Leaders, leases and observers.

use deltalock_model::Start::{HeirOf, Last, WhenReady};
use deltalock_model::Wait::{Forever, Never, Timeout};
use deltalock_model::algorithms::election;
use deltalock_model::algorithms::machine::Machine;
use deltalock_model::programs::Mode::{self, Lead};
use deltalock_model::programs::Then::{Abandon, Keep, Release};
use deltalock_model::programs::{
    acquire, first_holder, heir, latecomer, observer, release, report, rounds, visits,
};
use deltalock_model::specs::Office;
use deltalock_model::{Mark, Replay, Scenario, Timing};

const PLAIN: Mode = Lead(0);
const LEASED: Mode = Lead(1);

#[test]
fn two_candidates_take_turns() {
    for timing in [Timing::Honoured, Timing::Violated] {
        Scenario::new("election")
            .process(visits(&[(PLAIN, Forever, Abandon), (PLAIN, Forever, Release)]))
            .process(rounds(PLAIN, 1))
            .timing(timing)
            .crashes(1)
            .restless()
            .holds(Office::default());
    }
}

fn leader_and_two_standbys() -> Scenario {
    Scenario::new("leader and two standbys")
        .process(first_holder(PLAIN, Release))
        .process_from(WhenReady, rounds(PLAIN, 1))
        .process_from(WhenReady, rounds(PLAIN, 1))
        .epoch_wraps()
}

#[test]
fn two_standbys_follow_a_leader() {
    leader_and_two_standbys().hurried().fair().holds(Office::default());
}

#[test]
fn three_try_and_one_dies() {
    Scenario::new("candidates that try")
        .processes(3, visits(&[(PLAIN, Never, Keep)]))
        .crashes(1)
        .holds(Office::default());
}

#[test]
fn deaths_and_timeouts_leave_the_office_free() {
    Scenario::new("candidate, timeout and latecomer")
        .process(rounds(PLAIN, 1))
        .process(visits(&[(PLAIN, Timeout, Release)]))
        .process_from(Last, latecomer(PLAIN))
        .crashes(2)
        .holds(Office::default());
}

#[test]
fn a_hung_leader_is_deposed() {
    Scenario::new("leased leaders that never resign")
        .processes(2, visits(&[(LEASED, Forever, Keep)]))
        .epoch_wraps()
        .crashes(1)
        .holds(Office::default());
}

/// Leads, renews once, and resigns.
fn renewing(m: &Replay<'_>) {
    let Some(held) = acquire(m, LEASED, Forever) else { return };
    let renewed = m.operation(Forever, || election::renew(m).is_ok());
    if !renewed && m.operation(Forever, || election::in_office(m)) {
        m.mark(Mark::Failed("a deposed leader is back in office"));
    }
    release(m, LEASED, held, Release);
}

#[test]
fn renewing_and_resigning_race_with_deposing() {
    Scenario::new("leased leaders")
        .processes(2, renewing)
        .epoch_wraps()
        .crashes(1)
        .holds(Office::default());
}

#[test]
fn a_leased_candidate_may_hang_at_any_step() {
    Scenario::new("leased leaders")
        .processes(2, renewing)
        .epoch_wraps()
        .hangs(1)
        .holds(Office::default());
}

/// Asks who leads, once.
fn glance(m: &Replay<'_>) {
    m.mark(Mark::Observe);
    report(m, m.part(|| election::leader(m)).as_ref());
    m.mark(Mark::Idle);
}

#[test]
fn a_glance_never_shows_a_candidate() {
    Scenario::new("two that try and a glance")
        .processes(2, visits(&[(PLAIN, Never, Release)]))
        .process(glance)
        .crashes(1)
        .holds(Office::default());
}

#[test]
fn an_observer_hears_of_every_change() {
    for mode in [PLAIN, LEASED] {
        Scenario::new(format!("{mode:?} twice, and an observer"))
            .process(visits(&[(mode, Forever, Release), (mode, Forever, Keep)]))
            .process(observer)
            .endless()
            .crashes(1)
            .patient()
            .restless()
            .holds(Office::default());
    }
}

#[test]
fn an_observer_follows_a_race() {
    Scenario::new("two that try and an observer")
        .processes(2, visits(&[(PLAIN, Never, Keep)]))
        .process(observer)
        .endless()
        .crashes(1)
        .patient()
        .holds(Office::default());
}

#[test]
fn an_observer_follows_a_handover() {
    Scenario::new("leader, standby and observer")
        .process(first_holder(PLAIN, Release))
        .process_from(WhenReady, visits(&[(PLAIN, Forever, Keep)]))
        .process(observer)
        .endless()
        .crashes(1)
        .patient()
        .holds(Office::default());
}

#[test]
fn an_observer_is_not_misled_by_a_reused_slot() {
    Scenario::new("leader, observer and heir")
        .process(rounds(PLAIN, 1))
        .process(observer)
        .endless()
        .process_from(HeirOf(0), heir(visits(&[(PLAIN, Forever, Keep)])))
        .crashes(1)
        .patient()
        .holds(Office::default());
}

#[test]
#[ignore = "deep"]
fn two_standbys_follow_a_leader_and_one_dies() {
    leader_and_two_standbys().hurried().crashes(1).patient().holds(Office::default());
}

#[test]
#[ignore = "deep"]
fn an_observer_follows_a_deposition() {
    Scenario::new("two leased leaders and an observer")
        .process(first_holder(LEASED, Release))
        .process_from(WhenReady, visits(&[(LEASED, Forever, Keep)]))
        .process(observer)
        .endless()
        .epoch_wraps()
        .holds(Office::default());
}

#[test]
#[ignore = "deep"]
fn three_with_leases_try() {
    Scenario::new("leased candidates that try")
        .processes(3, visits(&[(LEASED, Never, Keep)]))
        .epoch_wraps()
        .holds(Office::default());
}
