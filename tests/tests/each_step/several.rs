//! Taking several permits at once. Both together are the witness's room.

use crate::stage::{Stage, at_each_change};
use crate::tracer::Victim;
use crate::witness::Grant;
use deltalock::{Permits, Semaphore};

impl Grant for Permits<'_> {
    fn token(&self) -> u64 {
        Self::token(self)
    }

    fn owner_died(&self) -> bool {
        Self::owner_died(self)
    }
}

fn semaphore(stage: &Stage) -> Semaphore {
    stage.open().semaphore("permits", 2).unwrap()
}

fn pass(stage: &Stage, permits: &Semaphore) {
    let take = || {
        let all = permits.acquire_many(2)?;
        let each_reports = all.iter().all(|permit| permit.owner_died());
        assert!(each_reports || !stage.is_victim_inside(), "a permit lost the report");
        Ok(all)
    };
    drop(stage.hold(take));
}

fn passer<'a>(stage: &'a Stage) -> Victim<'a> {
    stage.victim(|part| {
        let permits = semaphore(stage);
        drop(permits.acquire());
        stage.lengthen_delta();
        part.play(|| drop(stage.hold(|| permits.acquire_many(2))));
    })
}

#[test]
fn taking_and_returning_them() {
    at_each_change(12, |stage| {
        passer(stage).run();
        let permits = semaphore(stage);
        pass(stage, &permits);
        pass(stage, &permits);
    });
}

#[test]
fn waiting_for_the_last_of_them() {
    at_each_change(30, |stage| {
        let mut victim = passer(stage);
        let permits = semaphore(stage);
        let one = permits.acquire().unwrap();
        stage.run_into_queue(&mut victim);
        let next = stage.waiter(|| pass(stage, &permits));
        drop(one);
        victim.run();
        next.join();
        pass(stage, &permits);
    });
}
