//! Priority that passes through a holder which itself waits for another lock.

use super::actor::{Actor, Role, for_each, next_in, with_priorities};
use super::priority::ORDINARY;

#[derive(Clone, Copy, Debug)]
struct Case {
    lender_waits_first: bool,
    ordinary_ahead: bool,
    resident: bool,
}

/// `lender` waits for the other lock, whose holder `waiters[0]` waits for the lock that `last` holds.
struct Chain<'a> {
    lender: Actor<'a>,
    waiters: Vec<Actor<'a>>,
    last: Actor<'a>,
}

fn with_each_chain(scene: impl Fn(Chain<'_>)) {
    let case = |n: u8| Case {
        lender_waits_first: n & 1 != 0,
        ordinary_ahead: n & 2 != 0,
        resident: n & 4 != 0,
    };
    with_priorities(|path| {
        for_each(path, (0..8).map(case), |path, case| {
            let [last, middle, lender] = [ORDINARY, ORDINARY, 20].map(|it| Actor::new(path, it));
            for (holder, role) in [(&last, Role::Lock), (&middle, Role::OtherLock)] {
                if case.resident {
                    holder.move_in(role);
                }
                holder.take(role);
            }
            let ahead = case.ordinary_ahead.then(|| Actor::waiting(path, ORDINARY, Role::Lock));
            if case.lender_waits_first {
                lender.queue(Role::OtherLock);
                middle.await_priority(20);
                middle.queue(Role::Lock);
            } else {
                middle.queue(Role::Lock);
                lender.queue(Role::OtherLock);
            }
            last.await_priority(20);
            scene(Chain { lender, waiters: [middle].into_iter().chain(ahead).collect(), last });
        });
    });
}

#[test]
fn priority_reaches_the_end_of_a_chain_and_comes_back() {
    with_each_chain(|Chain { lender, waiters, last }| {
        last.release(Role::Lock);
        assert_eq!(last.priority(), ORDINARY);
        assert_eq!(next_in(&waiters), 0);
        let middle = &waiters[0];
        middle.release(Role::Lock);
        middle.await_priority(20);
        middle.release(Role::OtherLock);
        assert_eq!(middle.priority(), ORDINARY);
        lender.ends_holding(true);
    });
}

#[test]
fn the_lenders_death_ends_the_loans_of_the_whole_chain() {
    with_each_chain(|Chain { lender, waiters, last }| {
        lender.peer.kill();
        assert_eq!([waiters[0].priority(), last.priority()], [ORDINARY; 2]);
        last.release(Role::Lock);
        next_in(&waiters);
    });
}

#[test]
fn a_death_in_the_middle_frees_the_lender_and_ends_the_loan() {
    with_each_chain(|Chain { lender, mut waiters, last }| {
        waiters.remove(0).peer.kill();
        assert_eq!(last.priority(), ORDINARY);
        lender.ends_holding(true);
    });
}

/// The kernel refuses a loan that would close the circle.
#[test]
fn a_deadlock_of_two_lenders_ends_with_a_timeout() {
    with_priorities(|path| {
        let patient = Actor::holding(path, 10, Role::Lock);
        let hasty = Actor::holding(path, 20, Role::OtherLock);
        patient.queue(Role::OtherLock);
        hasty.ask_for(Role::Lock, crate::support::A_WHILE);
        hasty.ends_holding(false);
        hasty.release(Role::OtherLock);
        patient.ends_holding(true);
        assert_eq!([patient.priority(), hasty.priority()], [10, 20]);
    });
}
