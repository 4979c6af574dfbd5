//! Readers and writers of the default lock.

use deltalock_model::Start::{HeirOf, Last, WhenReady};
use deltalock_model::Wait::{Forever, Never, Timeout};
use deltalock_model::algorithms::machine::Machine;
use deltalock_model::programs::Mode::Read;
use deltalock_model::programs::Then::{Keep, Release};
use deltalock_model::programs::{
    RESIDENT, first_holder, heir, latecomer, resident, rounds, visit, visits,
};
use deltalock_model::specs::Exclusion;
use deltalock_model::{Replay, Scenario, Timing};
use std::ops::ControlFlow::Continue;

#[test]
fn a_reader_and_a_writer_exclude_each_other() {
    for timing in [Timing::Honoured, Timing::Violated] {
        Scenario::new("reader and writer")
            .process(rounds(Read, if timing == Timing::Honoured { 1 } else { 2 }))
            .process(rounds(RESIDENT, 1))
            .timing(timing)
            .crashes(1)
            .restless()
            .holds(Exclusion::lock());
    }
}

#[test]
fn a_reader_turns_out_a_resident() {
    Scenario::new("resident and reader")
        .process(resident(2))
        .process_from(WhenReady, rounds(Read, 1))
        .crashes(1)
        .restless()
        .holds(Exclusion::lock());
}

/// Nobody leaves, so all finish only if all are inside together.
#[test]
fn readers_share() {
    Scenario::new("readers that stay")
        .processes(3, visits(&[(Read, Forever, Keep)]))
        .hurried()
        .holds(Exclusion::lock());
}

#[test]
fn a_writer_lets_in_every_waiting_reader() {
    Scenario::new("writer and two readers that stay")
        .process(first_holder(RESIDENT, Release))
        .process_from(WhenReady, visits(&[(Read, Forever, Keep)]))
        .process_from(WhenReady, visits(&[(Read, Forever, Keep)]))
        .hurried()
        .holds(Exclusion::lock());
}

fn two_readers_and_a_writer() -> Scenario {
    Scenario::new("two readers and a writer")
        .process(first_holder(Read, Release))
        .process_from(WhenReady, rounds(Read, 1))
        .process_from(WhenReady, rounds(RESIDENT, 1))
}

#[test]
fn a_writer_waits_for_two_readers() {
    two_readers_and_a_writer().hurried().fair().holds(Exclusion::lock());
}

/// It only tries, because tickets without end would make states without end.
fn reads_for_ever(m: &Replay<'_>) {
    m.iterate((), |()| {
        visit(m, Read, Never, Release);
        Continue::<(), _>(())
    });
}

#[test]
fn an_endless_reader_does_not_starve_a_writer() {
    Scenario::new("writer and endless reader")
        .process(rounds(RESIDENT, 1))
        .process(reads_for_ever)
        .endless()
        .hurried()
        .fair()
        .holds(Exclusion::lock());
}

#[test]
fn three_try_and_one_dies() {
    Scenario::new("two readers and a writer that try")
        .processes(2, visits(&[(Read, Never, Release)]))
        .process(visits(&[(RESIDENT, Never, Release)]))
        .crashes(1)
        .holds(Exclusion::lock());
}

#[test]
fn a_writer_that_gives_up_does_not_shut_readers_out() {
    Scenario::new("reader that stays, writer that gives up and latecomer")
        .process(first_holder(Read, Keep))
        .process_from(WhenReady, visits(&[(RESIDENT, Timeout, Release)]))
        .process_from(Last, latecomer(Read))
        .crashes(2)
        .holds(Exclusion::lock());
}

#[test]
fn a_dead_readers_slot_is_reused() {
    Scenario::new("reader, writer and heir")
        .process(first_holder(Read, Release))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .process_from(HeirOf(0), heir(rounds(Read, 1)))
        .crashes(1)
        .holds(Exclusion::lock());
}

#[test]
#[ignore = "deep"]
fn a_writer_waits_for_two_readers_and_one_dies() {
    two_readers_and_a_writer().hurried().crashes(1).patient().holds(Exclusion::lock());
}

#[test]
fn two_writers_wait_for_a_reader() {
    Scenario::new("reader and two writers")
        .process(first_holder(Read, Release))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .process_from(WhenReady, rounds(RESIDENT, 1))
        .hurried()
        .holds(Exclusion::lock());
}
