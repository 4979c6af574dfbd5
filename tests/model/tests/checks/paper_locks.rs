//! The papers' mutexes, with the recovery that the library adds to them.

use deltalock_layout::Variant::{self, AlurTaubenfeld, Fischer, Lamport, LynchShavit, Timed};
use deltalock_model::Start::{HeirOf, Last, WhenReady};
use deltalock_model::Timing::{Honoured, Violated};
use deltalock_model::Wait::{Forever, Never, Timeout};
use deltalock_model::algorithms::machine::Machine;
use deltalock_model::algorithms::{papers::fischer, papers::lynch_shavit};
use deltalock_model::programs::Mode::Lock;
use deltalock_model::programs::Then::{Abandon, Release};
use deltalock_model::programs::{first_holder, heir, latecomer, rounds, visits};
use deltalock_model::specs::{CarruthMisra, Exclusion};
use deltalock_model::{Grant, Mark, Op, Replay, Scenario, Timing};

/// Each lock under each timing that it is safe for.
const SAFE: [(Variant, Timing); 8] = [
    (Fischer, Honoured),
    (AlurTaubenfeld, Honoured),
    (Lamport, Honoured),
    (Lamport, Violated),
    (LynchShavit, Honoured),
    (LynchShavit, Violated),
    (Timed, Honoured),
    (Timed, Violated),
];

/// The same, without the cases that another includes.
const WEAKEST: [(Variant, Timing); 5] = [SAFE[0], SAFE[1], SAFE[3], SAFE[5], SAFE[7]];

fn scenario(variant: Variant, timing: Timing, what: &str) -> Scenario {
    Scenario::new(format!("{} lock, {what}", variant.name())).timing(timing)
}

#[test]
fn two_take_turns_and_one_dies() {
    for (variant, timing) in SAFE {
        let lock = Lock(variant);
        scenario(variant, timing, "in turns")
            .process(rounds(lock, if variant == Timed { 1 } else { 2 }))
            .process(visits(&[(lock, Forever, Abandon), (lock, Forever, Release)]))
            .crashes(1)
            .holds(Exclusion::lock());
    }
}

#[test]
fn three_contend_and_one_dies() {
    for (variant, timing) in WEAKEST {
        let wait = if variant == Timed { Never } else { Forever };
        // One that waits in the queue, or repairs a wedge, has many more states than one that tries.
        let first = if variant == LynchShavit { Never } else { wait };
        scenario(variant, timing, "once each")
            .process(visits(&[(Lock(variant), first, Release)]))
            .processes(2, visits(&[(Lock(variant), wait, Release)]))
            .crashes(1)
            .holds(Exclusion::lock());
    }
}

#[test]
fn three_wait_and_all_get_in_if_delta_is_honoured() {
    for variant in [Fischer, AlurTaubenfeld, Lamport, LynchShavit] {
        let three = scenario(variant, Honoured, "all wait").processes(3, rounds(Lock(variant), 1));
        three.holds(Exclusion::lock());
    }
}

#[test]
fn two_wait_in_queue_for_the_timed_lock() {
    scenario(Timed, Violated, "holder and two waiters")
        .hurried()
        .fair()
        .epoch_wraps()
        .process(first_holder(Lock(Timed), Release))
        .process_from(WhenReady, rounds(Lock(Timed), 1))
        .process_from(WhenReady, rounds(Lock(Timed), 1))
        .holds(Exclusion::lock());
}

#[test]
fn deaths_and_timeouts_leave_the_lock_free() {
    for (variant, timing) in WEAKEST {
        scenario(variant, timing, "two timeouts and a latecomer")
            .processes(2, visits(&[(Lock(variant), Timeout, Release)]))
            .process_from(Last, latecomer(Lock(variant)))
            .crashes(2)
            .holds(Exclusion::lock());
    }
}

#[test]
fn a_waiter_that_gives_up_lets_nobody_past_the_holder() {
    for (variant, timing) in WEAKEST.into_iter().filter(|case| case.0 != Timed) {
        scenario(variant, timing, "two waiters and a timeout")
            .processes(2, rounds(Lock(variant), 1))
            .process(visits(&[(Lock(variant), Timeout, Release)]))
            .holds(Exclusion::lock());
    }
}

#[test]
fn a_dead_participants_slot_is_reused() {
    for (variant, timing) in WEAKEST {
        scenario(variant, timing, "two and an heir")
            .processes(2, rounds(Lock(variant), 1))
            .process_from(HeirOf(0), heir(rounds(Lock(variant), 1)))
            .crashes(1)
            .holds(Exclusion::lock());
    }
}

#[test]
fn a_missed_delta_lets_two_into_fischer_and_alur_taubenfeld() {
    for variant in [Fischer, AlurTaubenfeld] {
        let two = scenario(variant, Violated, "once each").processes(2, rounds(Lock(variant), 1));
        let schedule = two.fails(Exclusion::lock(), "overlap").to_string();
        for line in ["P0 y := P0", "P1 y := P1", "has delayed for", "P0 ENTERS", "P1 ENTERS"] {
            assert!(schedule.contains(line), "no {line:?} in\n{schedule}");
        }
    }
}

pub fn critical_section(m: &Replay<'_>) {
    m.mark(Mark::Enter(Grant::default()));
    m.rest();
    m.mark(Mark::Leave { orderly: true });
}

/// Algorithm 3 as Lynch and Shavit print it.
fn unrecovered_lynch_shavit(m: &Replay<'_>) {
    m.repeat(|| lynch_shavit::compete(m).then_some(()));
    critical_section(m);
    lynch_shavit::reset(m);
}

#[test]
fn a_missed_delta_wedges_unrecovered_lynch_shavit() {
    for count in [2, 3] {
        let printed =
            Scenario::new("unrecovered lynch-shavit").processes(count, unrecovered_lynch_shavit);
        // A dead end is looked for last, so this also shows that there is no overlap.
        printed.fails(Exclusion::lock(), "dead end");
        printed.timing(Honoured).holds(Exclusion::lock());
    }
}

#[test]
fn lynch_shavit_repairs_the_wedge() {
    let two =
        scenario(LynchShavit, Violated, "once each").processes(2, rounds(Lock(LynchShavit), 1));
    let proof = two.holds(Exclusion::lock());
    assert!(proof.takes("lynch_shavit.rs", |op| matches!(op, Op::Cas(..))));
}

#[test]
fn at_most_one_passes_algorithm_1_of_lynch_and_shavit() {
    let once = |m: &Replay<'_>| {
        m.store_fenced(&m.registers().x, m.me().0);
        if lynch_shavit::pass_alone(m) {
            critical_section(m);
            m.store_fenced(&m.registers().y, 0);
        }
    };
    Scenario::new("Algorithm 1").processes(3, once).crashes(2).holds(Exclusion::lock());
}

fn fischer_twice(m: &Replay<'_>) {
    for _ in 0..2 {
        fischer::enter(m);
        critical_section(m);
        fischer::exit(m);
    }
}

#[test]
fn carruth_and_misras_invariants_hold_of_fischer() {
    for count in [2, 3] {
        let fischer = Scenario::new("fischer, I1 and I2").processes(count, fischer_twice);
        fischer.timing(Honoured).holds(CarruthMisra::i1_and_i2());
    }
}

/// Their proof uses the timing constraints for I2 alone.
#[test]
fn a_missed_delta_breaks_i2_but_not_i1() {
    let fischer = Scenario::new("fischer").processes(3, fischer_twice);
    fischer.holds(CarruthMisra::i1());
    fischer.fails(CarruthMisra::i1_and_i2(), "I2 is false");
}

#[test]
#[ignore = "deep"]
fn three_take_turns_and_two_die() {
    for (variant, timing) in WEAKEST.into_iter().filter(|case| case.0 != Timed) {
        scenario(variant, timing, "one twice and two with timeouts")
            .process(rounds(Lock(variant), 2))
            .processes(2, visits(&[(Lock(variant), Timeout, Release)]))
            .crashes(2)
            .holds(Exclusion::lock());
    }
}
