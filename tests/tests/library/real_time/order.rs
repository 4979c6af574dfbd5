//! Who gets in first.

use super::actor::{Actor, Role, for_each, next_in, with_priorities};
use super::priority::ORDINARY;
use crate::support::*;

/// Has `holder` release, and then each waiter as it gets in. Gives their indices in that order.
fn order_of_entry(
    holder: &Actor<'_>,
    held: Role,
    waiters: &[Actor<'_>],
    roles: &[Role],
) -> Vec<usize> {
    holder.release(held);
    let pass = |_| {
        let next = next_in(waiters);
        waiters[next].release(roles[next]);
        next
    };
    (0..waiters.len()).map(pass).collect()
}

fn order_of(path: &str, held: Role, arrivals: &[(u8, Role)]) -> Vec<usize> {
    let holder = Actor::holding(path, ORDINARY, held);
    let (waiters, roles): (Vec<_>, Vec<_>) = arrivals
        .iter()
        .map(|&(priority, role)| (Actor::waiting(path, priority, role), role))
        .unzip();
    order_of_entry(&holder, held, &waiters, &roles)
}

const ALONE: [Role; 5] = [Role::Lock, Role::Mutex, Role::Writer, Role::Permit, Role::Leader];

#[test]
fn the_highest_priority_goes_first_and_equals_as_they_came() {
    with_priorities(|path| {
        for_each(path, ALONE, |path, role| {
            let arrivals = [ORDINARY, 1, 30, 20, 30].map(|priority| (priority, role));
            assert_eq!(order_of(path, role, &arrivals), [2, 4, 3, 1, 0]);
        });
    });
}

#[test]
fn readers_and_writers_stand_in_one_order() {
    use Role::{Reader, Writer};
    with_priorities(|path| {
        for_each(path, [(Reader, Writer), (Writer, Reader)], |path, (a, b)| {
            let arrivals = [(ORDINARY, a), (10, b), (30, b), (20, a)];
            assert_eq!(order_of(path, Writer, &arrivals), [2, 3, 1, 0]);
        });
    });
}

#[test]
fn a_real_time_writer_goes_first_when_the_readers_have_left() {
    with_priorities(|path| {
        let arrivals = [(ORDINARY, Role::Writer), (ORDINARY, Role::Reader), (10, Role::Writer)];
        assert_eq!(order_of(path, Role::Reader, &arrivals)[0], 2);
    });
}

#[test]
fn a_stopped_real_time_waiter_is_passed_and_gets_its_place_back() {
    with_priorities(|path| {
        for_each(path, [Role::Lock, Role::Permit], |path, role| {
            let holder = Actor::holding(path, ORDINARY, role);
            let waiters = [ORDINARY, ORDINARY, 20].map(|it| Actor::waiting(path, it, role));
            waiters[2].peer.stop();
            holder.release(role);
            let first = next_in(&waiters);
            let asleep = sleeps(&waiters[2].peer);
            waiters[2].peer.signal(Signal::SIGCONT);
            eventually("it to sleep again", || (sleeps(&waiters[2].peer) > asleep).then_some(()));
            waiters[first].release(role);
            assert_eq!(next_in(&waiters), 2);
        });
    });
}

#[test]
fn one_that_has_not_held_it_lately_goes_before_those_that_have() {
    /// A waiter that has waited for 40 ms is passed no more, so a slower round shows nothing.
    const IN_TIME: Duration = Duration::from_millis(35);
    isolated(|path| {
        for_each(path, ALONE, |path, role| {
            let first = eventually("a round that is quick enough", || {
                let holder = Actor::new(path, ORDINARY);
                let waiters = [(); 3].map(|()| Actor::new(path, ORDINARY));
                for frequent in &waiters[..2] {
                    frequent.take(role);
                    frequent.release(role);
                }
                holder.take(role);
                let start = Instant::now();
                waiters.iter().for_each(|waiter| waiter.queue(role));
                holder.release(role);
                let first = next_in(&waiters);
                (start.elapsed() < IN_TIME).then_some(first)
            });
            assert_eq!(first, 2);
        });
    });
}

#[test]
fn after_a_real_time_wait_the_others_go_as_they_came() {
    with_priorities(|path| {
        eventually("a round that is quick enough", || {
            let [holder, frequent, newcomer] = [(); 3].map(|()| Actor::new(path, ORDINARY));
            frequent.take(Role::Lock);
            let (urgent, start) = (Actor::new(path, 10), Instant::now());
            urgent.ask_for(Role::Lock, Duration::from_millis(1));
            urgent.ends_holding(false);
            frequent.release(Role::Lock);
            holder.take(Role::Lock);
            let waiters = [frequent, newcomer];
            waiters.iter().for_each(|waiter| waiter.queue(Role::Lock));
            holder.release(Role::Lock);
            let first = next_in(&waiters);
            (start.elapsed() < Duration::from_millis(35)).then(|| assert_eq!(first, 0))
        });
    });
}

#[test]
fn a_frequent_user_gets_its_turn_beside_an_endless_stream_of_newcomers() {
    isolated(|path| {
        for_each(path, ALONE, |path, role| {
            let frequent = Actor::holding(path, ORDINARY, role);
            frequent.release(role);
            let mut holder = Actor::holding(path, ORDINARY, role);
            frequent.queue(role);
            let mut waiters = vec![frequent];
            eventually("the frequent user's turn", || {
                waiters.push(Actor::waiting(path, ORDINARY, role));
                holder.release(role);
                let next = next_in(&waiters);
                holder = waiters.remove(next);
                (next == 0).then_some(())
            });
        });
    });
}
