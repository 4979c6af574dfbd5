//! The checker can fail: each fault is seeded in a scenario that passes without it.

use crate::consensus::proposers;
use crate::paper_locks::critical_section;
use crate::test_and_set::{contender, register_users};
use deltalock_layout::Variant;
use deltalock_model::Start::WhenReady;
use deltalock_model::Wait::{Forever, Never};
use deltalock_model::algorithms::machine::{Machine, Memory};
use deltalock_model::algorithms::papers::consensus;
use deltalock_model::programs::Then::{Keep, Release, Reside};
use deltalock_model::programs::{Mode, RESIDENT, observer, resident, rounds, visits};
use deltalock_model::specs::{Agreement, Exclusion, NoLateWrite, Office, OneWinner, Spec};
use deltalock_model::{Counterexample, Fault, Replay, Scenario, Timing};

#[track_caller]
fn caught(sound: Scenario, fault: Fault, spec: impl Spec, complaint: &str) -> Counterexample {
    sound.holds(spec);
    sound.fault(fault).fails(spec, complaint)
}

fn pair(mode: Mode) -> Scenario {
    Scenario::new(format!("{mode:?}")).processes(2, rounds(mode, 1))
}

fn leader_and_observer() -> Scenario {
    Scenario::new("leader and observer")
        .process(visits(&[(Mode::Lead(0), Forever, Keep)]))
        .process(observer)
        .endless()
}

#[test]
fn no_barrier() {
    let sound = Scenario::new("resident and contender")
        .process(resident(1))
        .process_from(WhenReady, rounds(RESIDENT, 1));
    let schedule = caught(sound, Fault::NoBarrier, Exclusion::lock(), "overlap").to_string();
    assert!(schedule.contains("P0 z[0] := 1, unfenced") && schedule.contains("P1 reads z[0] = 0"));
}

#[test]
fn a_shared_z() {
    let plan = [(RESIDENT, Never, Reside), (RESIDENT, Never, Release)];
    let sound = Scenario::new("both move in").processes(2, visits(&plan));
    caught(sound, Fault::SharedZ, Exclusion::lock(), "overlap");
}

/// These schedules have a stall between a timed write's look at the clock and its commit.
#[test]
fn no_epoch_advance() {
    let fault = Fault::NoEpochAdvance;
    caught(pair(Mode::Lock(Variant::Timed)), fault, Exclusion::lock(), "overlap");
    caught(leader_and_observer(), fault, Office::default(), "an unsettled candidate");
    caught(register_users(), fault, NoLateWrite::default(), "a late write");
    let fast = proposers("fast", 2, |m, v| consensus::fast(m, v));
    caught(fast, fault, Agreement::default(), "disagreement");
    let bit = Scenario::new("test-and-set").processes(2, contender(true, 1));
    caught(bit, fault, OneWinner::default(), "two winners");
}

/// Not a fault for the objects that are built on the register, whose epoch does wrap.
#[test]
fn an_epoch_that_wraps_is_harmless() {
    let timed = Scenario::new("timed lock").processes(2, rounds(Mode::Lock(Variant::Timed), 2));
    timed.crashes(1).epoch_wraps().holds(Exclusion::lock());
    let bit = Scenario::new("test-and-set").processes(3, contender(true, 2));
    bit.epoch_wraps().holds(OneWinner::default());
    let fast = proposers("fast", 3, |m, v| consensus::fast(m, v));
    fast.epoch_wraps().holds(Agreement::default());
}

#[test]
fn delta_in_place_of_two_deltas() {
    let sound = pair(Mode::Lock(Variant::AlurTaubenfeld)).timing(Timing::Honoured);
    caught(sound, Fault::HalfDelay, Exclusion::lock(), "overlap");
}

#[test]
fn a_dropped_wake_up() {
    caught(pair(RESIDENT), Fault::DroppedWake, Exclusion::lock(), "dead end");
    caught(leader_and_observer(), Fault::DroppedWake, Office::default(), "dead end");
}

#[test]
fn a_missing_fence() {
    caught(pair(Mode::Lock(Variant::Lamport)), Fault::NoFence, Exclusion::lock(), "overlap");
}

#[test]
fn an_unwatched_death() {
    caught(pair(RESIDENT).crashes(1), Fault::NoDeathWatch, Exclusion::lock(), "dead end");
}

/// Each raises its flag, and lowers it again if the other's is up. Either can always get in, but in
/// lockstep neither does.
#[test]
fn a_livelock() {
    let polite = |m: &Replay<'_>| {
        let r = m.registers();
        let (own, other) = if m.me().slot() == 0 { (&r.x, &r.y) } else { (&r.y, &r.x) };
        m.repeat(|| {
            m.store_fenced(own, 1);
            let alone = m.load(other) == 0;
            if alone {
                critical_section(m);
            }
            m.store_fenced(own, 0);
            alone.then_some(())
        });
    };
    let two = Scenario::new("polite flags").processes(2, polite);
    two.timing(Timing::Honoured).fails(Exclusion::lock(), "livelock");
}
