//! A prepared thread neither allocates nor faults. Each scene is a fresh process's first use.

use super::actor::{Actor, Objects, Role, for_each, with_priorities};
use super::cost::Cost;
use super::priority::{ORDINARY, set_priority};
use crate::support::*;

const ROLES: [Role; 5] = [Role::Lock, Role::Mutex, Role::Reader, Role::Writer, Role::Permit];
const LOCKS: [Role; 3] = [Role::Lock, Role::Mutex, Role::Writer];

#[track_caller]
fn assert_free(cost: Cost) {
    assert_eq!(cost, Cost::default());
}

fn with_prepared(roles: &[Role], scene: impl Fn(&str, &Actor<'_>, Role)) {
    with_priorities(|path| {
        for_each(path, roles, |path, &role| {
            let prepared = Actor::after(path, |objects| {
                set_priority(20);
                objects.segment.prepare_thread().unwrap();
            });
            scene(path, &prepared, role);
        });
    });
}

#[test]
fn a_thread_that_is_not_prepared_pays_for_its_first_entry() {
    isolated(|path| {
        let actor = Actor::new(path, ORDINARY);
        let (first, moving_in) = (actor.take(Role::Mutex), actor.move_in(Role::Lock));
        assert!(first.faults > 0 && first.heap_calls + moving_in.heap_calls > 0);
    });
}

#[test]
fn alone() {
    with_prepared(&ROLES, |_, prepared, role| {
        assert_free(prepared.take(role));
        assert_free(prepared.release(role));
    });
}

#[test]
fn with_handles_from_before_a_fork() {
    isolated(|path| {
        for_each(path, ROLES, |path, role| {
            let objects = Objects::open(path);
            objects.segment.prepare_thread().unwrap();
            let peer = Peer::fork(|link| {
                objects.segment.prepare_thread().unwrap();
                objects.serve(link);
            });
            let prepared = Actor { peer, path };
            assert_free(prepared.take(role));
            assert_free(prepared.release(role));
            let holder = Actor::holding(path, ORDINARY, role.rival());
            prepared.queue(role);
            holder.release(role.rival());
            assert_free(prepared.ends_holding(true));
        });
    });
}

#[test]
fn giving_up() {
    with_prepared(&ROLES, |path, prepared, role| {
        let _holder = Actor::holding(path, ORDINARY, role.rival());
        for millis in [0, 60] {
            prepared.ask_for(role, Duration::from_millis(millis));
            assert_free(prepared.ends_holding(false));
        }
    });
}

#[test]
fn sleeping_and_lending() {
    with_prepared(&ROLES, |path, prepared, role| {
        let holder = Actor::holding(path, ORDINARY, role.rival());
        let _passed = Actor::waiting(path, ORDINARY, role.rival());
        prepared.queue(role);
        if role != Role::Permit {
            holder.await_priority(20);
        }
        std::thread::sleep(Duration::from_millis(60));
        holder.release(role.rival());
        assert_free(prepared.ends_holding(true));
        assert_free(prepared.release(role));
    });
}

#[test]
fn waiting_for_a_reader() {
    with_prepared(&[Role::Writer], |path, prepared, role| {
        let reader = Actor::holding(path, ORDINARY, Role::Reader);
        prepared.queue(role);
        reader.release(Role::Reader);
        assert_free(prepared.ends_holding(true));
    });
}

#[test]
fn passing_a_stopped_waiter() {
    with_prepared(&ROLES, |path, prepared, role| {
        let holder = Actor::holding(path, ORDINARY, role.rival());
        let ahead = Actor::waiting(path, 30, role.rival());
        prepared.queue(role);
        ahead.peer.stop();
        holder.release(role.rival());
        assert_free(prepared.ends_holding(true));
    });
}

#[test]
fn taking_over_from_a_dead_holder() {
    with_prepared(&ROLES, |path, prepared, role| {
        let holder = Actor::holding(path, ORDINARY, role.rival());
        prepared.queue(role);
        holder.peer.kill();
        assert_free(prepared.ends_holding(true));
    });
}

#[test]
fn repaying() {
    with_prepared(&LOCKS, |path, prepared, role| {
        prepared.take(role);
        let waiter = Actor::waiting(path, 30, role);
        prepared.await_priority(30);
        assert_free(prepared.release(role));
        waiter.ends_holding(true);
    });
}

#[test]
fn becoming_the_resident_and_being_revoked() {
    with_prepared(&LOCKS, |path, prepared, role| {
        assert_free(prepared.move_in(role));
        assert_free(prepared.take(role));
        let waiter = Actor::waiting(path, 30, role);
        assert_free(prepared.release(role));
        waiter.ends_holding(true);
    });
}

#[test]
fn revoking_a_resident_that_is_idle_stopped_or_inside() {
    with_prepared(&[Role::Lock], |path, prepared, _| {
        let resident = Actor::new(path, ORDINARY);
        LOCKS.iter().for_each(|&role| _ = resident.move_in(role));
        assert_free(prepared.take(Role::Lock));

        resident.take(Role::Mutex);
        prepared.queue(Role::Mutex);
        resident.release(Role::Mutex);
        assert_free(prepared.ends_holding(true));

        resident.peer.stop();
        assert_free(prepared.take(Role::Reader));
    });
}
