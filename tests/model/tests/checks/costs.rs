//! The step counts of Alur and Taubenfeld's theorems, over every schedule.

use crate::consensus::proposers;
use deltalock_model::Start::Last;
use deltalock_model::algorithms::papers::alur_taubenfeld;
use deltalock_model::specs::{Facts, Spec, Verdict};
use deltalock_model::{Grant, Mark, Op, PROCESSES, Replay, Scenario, Timing};
use std::cell::RefCell;
use std::collections::BTreeSet;

/// Shared-memory accesses, and delays. The paper counts each as a step.
type Cost = (u8, u8);

thread_local!(static SEEN: RefCell<BTreeSet<(&'static str, Cost)>> = RefCell::default());

/// Records what each operation has cost when it ends.
#[derive(Clone, Copy, Default, Hash)]
struct Meter([Cost; PROCESSES]);

impl Spec for Meter {
    fn mark(&mut self, p: usize, mark: Mark, _: &Facts<'_>) -> Verdict {
        let operation = match mark {
            Mark::Enter(_) => "enter",
            Mark::Idle => "leave",
            Mark::Decide(_) => "decide",
            _ => return Ok(()),
        };
        SEEN.with_borrow_mut(|seen| seen.insert((operation, std::mem::take(&mut self.0[p]))));
        Ok(())
    }

    fn step(&mut self, p: usize, op: Op, _: u64, _: &Facts<'_>) -> Verdict {
        let (accesses, delays) = &mut self.0[p];
        *(if let Op::Delay(_) = op { delays } else { accesses }) += 1;
        Ok(())
    }
}

fn costs(scenario: Scenario) -> Vec<(&'static str, Cost)> {
    scenario.timing(Timing::Honoured).holds(Meter::default());
    SEEN.take().into_iter().collect()
}

#[test]
fn alone_the_mutex_takes_5_accesses_to_enter_and_3_to_leave() {
    let visit = |m: &Replay<'_>| {
        alur_taubenfeld::enter(m);
        m.mark(Mark::Enter(Grant::default()));
        alur_taubenfeld::exit(m);
        m.mark(Mark::Idle);
    };
    let in_turn = Scenario::new("alur-taubenfeld alone").process(visit).process_from(Last, visit);
    assert_eq!(costs(in_turn), [("enter", (5, 0)), ("leave", (3, 0))]);
}

#[test]
fn the_consensus_takes_5_steps_alone_and_6_at_worst() {
    let among =
        |count| costs(proposers("alur-taubenfeld", count, |m, v| alur_taubenfeld::decide(m, v)));
    assert_eq!(among(1), [("decide", (5, 0))]);
    for count in [2, 3] {
        let steps = among(count).into_iter().map(|(_, (accesses, delays))| accesses + delays);
        assert_eq!(steps.max(), Some(6));
    }
}
