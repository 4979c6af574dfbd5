//! `lock --slots N --take K`.

use crate::support::*;

const TWO: &str = "lock --slots 4 --take 2 name";
const ALL: &str = "lock --slots 4 --take 4 name";
const SHOW: &str = "echo $DELTALOCK_SLOT $DELTALOCK_OWNER_DIED; read line";

#[test]
fn jobs_that_each_take_two_of_four_never_deadlock_or_share_a_slot() {
    let job =
        r#"a=${DELTALOCK_SLOT%,*} b=${DELTALOCK_SLOT#*,}; mkdir $a $b && rmdir $a $b && echo ok"#;
    let worker = format!("for n in $(seq 8); do deltalock {TWO} -c '{job}'; done");
    let ran = Scene::new().shell(&format!("for w in $(seq 6); do {worker} & done; wait"));
    assert_eq!(ran.ok(), "ok\n".repeat(48));
}

#[test]
fn a_large_request_is_not_starved_by_small_ones() {
    let scene = Scene::new();
    let small = "while [ ! -e done ]; do deltalock lock --slots 4 name -c 'echo; sleep 0.03'; done";
    let mut workers: Vec<_> = (0..6).map(|_| scene.script(small)).collect();
    workers.iter().for_each(|worker| drop(worker.line()));
    let ran = scene.shell(&format!("deltalock {ALL} -c 'echo $DELTALOCK_SLOT; touch done'"));
    assert_eq!(ran.ok(), "0,1,2,3\n");
    workers.iter_mut().for_each(|worker| assert_eq!(worker.wait(), 0));
}

#[test]
fn it_takes_all_or_none_and_a_killed_holders_all_come_back() {
    let scene = Scene::new();
    let holder = scene.start("lock --slots 4 --take 3 name", SHOW);
    assert_eq!(holder.line(), "0,1,2 0");
    scene.run("lock -w 20ms --slots 4 --take 2 name true").fails(1, &[]);
    assert_eq!(scene.run("lock -n --slots 4 name printenv DELTALOCK_SLOT").ok(), "3\n");
    let next = scene.waiter(ALL, SHOW);
    holder.signal(Signal::SIGKILL);
    assert_eq!(next.line(), "0,1,2,3 1");
}

#[test]
fn survivors_of_any_permit_are_waited_for() {
    let scene = Scene::new();
    let (first, _) = scene.holder("lock --slots 4 name");
    let job = scene.start(TWO, &format!("exec 9<&0; cat <&9 & {HOLD}"));
    let entry = job.entered();
    job.signal(Signal::SIGSTOP);
    await_stop(job.process.pid());
    kill(entry.guardian, Signal::SIGKILL).unwrap();
    job.signal(Signal::SIGKILL);
    await_end(entry.command);
    await_end(entry.guardian);
    first.finish();

    // The survivor has slots 1 and 2. This one's first slot is clear, and the next one's only is not.
    scene.run("lock -n --slots 4 --take 2 name true").fails(1, &[]);
    let next = scene.start(TWO, SHOW);
    assert!(next.line().contains("waiting for processes that a killed holder"));
    scene.run("lock -n --slots 4 name true").fails(1, &[]);
    drop(job);
    assert_eq!(next.line(), "0,1 1");
}

#[test]
fn a_request_that_cannot_be_met_is_refused() {
    let scene = Scene::new();
    scene.run("lock --take 2 name true").fails(64, &["--take needs --slots"]);
    scene.run("lock --slots 4 --take 5 name true").fails(64, &["from 1 to 4"]);
    scene.run("lock --slots 4 --take 0 name true").fails(64, &["from 1 to 4"]);
    let nested = |inner| scene.run(&format!("{TWO} deltalock {inner} printenv DELTALOCK_SLOT"));
    assert_eq!(nested(TWO).ok(), "2,3\n");
    nested("lock --slots 4 --take 3 name").fails(64, &["own ancestor", "too few slots"]);
    // These abbreviations of flock's are still not ambiguous.
    scene.run("lock --t 1 --e other true").ok();
}
