//! A leader that renews by itself, and is told of its loss.

use crate::election::election;
use crate::support::*;
use deltalock::{Election, Pending};
use std::pin::Pin;
use std::task::{Context, Waker};

const LEASE: Duration = Duration::from_millis(400);

fn leased(path: &str) -> Election {
    election(path).with_lease(LEASE).unwrap()
}

fn has_ended(future: &mut Pending<()>) -> bool {
    let polled = Pin::new(future).poll(&mut Context::from_waker(Waker::noop()));
    polled.map(Result::unwrap).is_ready()
}

fn renewers() -> usize {
    let names = std::fs::read_dir("/proc/self/task").unwrap();
    let names = names.filter_map(|task| std::fs::read(task.ok()?.path().join("comm")).ok());
    names.filter(|name| name == b"deltalock-renew\n").count()
}

#[test]
fn a_wait_ends_with_the_lease_and_no_sooner() {
    isolated(|path| {
        let start = Instant::now();
        let leadership = leased(path).campaign(b"").unwrap();
        let mut lost = leadership.lost();
        assert!(!has_ended(&mut lost) && !leadership.wait_lost(Wait::NEVER));
        assert!(!leadership.wait_lost(Wait::FOREVER.unless(&|| true)));
        assert!(leadership.wait_lost(Wait::FOREVER));
        assert!(start.elapsed() >= LEASE && !leadership.is_leader());
        eventually("the future", || has_ended(&mut lost).then_some(()));
        assert!(matches!(leadership.keep_renewing(), Err(Error::Deposed)));
    });
}

#[test]
fn the_future_ends_on_resigning_although_the_id_leads_again() {
    isolated(|path| {
        let office = election(path);
        let leadership = office.campaign(b"").unwrap();
        assert!(!leadership.wait_lost(Wait::timeout(A_WHILE)));
        let mut lost = leadership.lost();
        leadership.resign();
        let _next = office.campaign(b"").unwrap();
        eventually("the future", || has_ended(&mut lost).then_some(()));
    });
}

#[test]
fn a_leader_renews_itself_until_it_is_stopped() {
    isolated(|path| {
        let leader = Peer::fork(|link| {
            let leadership = leased(path).campaign(b"").unwrap();
            leadership.keep_renewing().unwrap();
            link.send(0);
            link.send(leadership.wait_lost(Wait::FOREVER).into());
            eventually("the renewer to end", || (renewers() == 0).then_some(()));
        });
        leader.receive();
        assert!(election(path).campaign_timeout(b"", LEASE * 3).unwrap().is_none());
        leader.stop();
        assert!(election(path).campaign(b"").unwrap().owner_died());
        leader.signal(Signal::SIGCONT);
        assert_eq!(leader.receive(), 1);
        leader.join();
    });
}

#[test]
fn the_renewer_ends_with_the_leadership_and_stays_out_of_a_child() {
    isolated(|path| {
        let office = election(path).with_lease(DEADLINE * 10).unwrap();
        let leadership = std::cell::RefCell::new(Some(office.campaign(b"").unwrap()));
        for _ in 0..2 {
            leadership.borrow().as_ref().unwrap().keep_renewing().unwrap();
        }
        eventually("one renewer", || (renewers() == 1).then_some(()));
        Peer::fork(|_| {
            let copy = leadership.take().unwrap();
            assert!(copy.wait_lost(Wait::FOREVER) && copy.keep_renewing().is_err());
            assert_eq!(renewers(), 0);
        })
        .join();
        assert!(leadership.take().unwrap().is_leader());
        eventually("the renewer to end", || (renewers() == 0).then_some(()));
    });
}
