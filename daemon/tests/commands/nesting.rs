//! Asking for what an ancestor holds.

use crate::support::*;

const REFUSAL: &str = "would wait for its own ancestor";

#[test]
fn a_wait_for_an_ancestor_is_refused() {
    let cases = [
        ("deltalock lock a deltalock lock a echo in", "holds the lock \"a\""),
        ("deltalock lock a deltalock lock -s a echo in", "holds the lock"),
        ("deltalock lock -s a deltalock lock a echo in", "cannot become exclusive"),
        (
            "deltalock lock -o a env -i $(which deltalock) lock --segment $PWD/segment a true",
            "holds",
        ),
        ("deltalock lock a deltalock lock z sh -c 'deltalock acquire a; exit'", "holds the lock"),
        ("deltalock acquire a; deltalock acquire a; exit", "holds the lock"),
        ("deltalock acquire a; (deltalock lock a echo in; exit)", "holds the lock"),
        ("deltalock elect b deltalock elect b echo in", "is the leader of"),
        ("l='deltalock lock --slots 2 c'; $l $l $l echo in", "all the slots"),
    ];
    std::thread::scope(|scope| {
        for (script, reason) in cases {
            scope.spawn(move || Scene::new().shell(script).fails(64, &[REFUSAL, reason]));
        }
    });
}

#[test]
fn a_limited_wait_keeps_its_status() {
    let scene = Scene::new();
    scene.run("lock name deltalock lock -w 1h -E 9 name true").fails(9, &[REFUSAL]);
    let ran = scene.run("lock name deltalock lock -n name true");
    assert_eq!((ran.code, &*ran.err), (1, ""));
}

#[test]
fn what_no_ancestor_blocks_is_waited_for() {
    let scene = Scene::new();
    scene.run("lock a deltalock lock b deltalock lock --segment ./other a true").ok();
    let (other, _) = scene.holder("lock --slots 2 name");
    let nested = scene.waiter("lock --slots 2 name deltalock lock --slots 2 name", "echo in");
    other.finish();
    assert_eq!(nested.line(), "in");
}

#[test]
fn a_process_that_outlives_its_ancestor_s_hold_waits_like_any_other() {
    let scene = Scene::new();
    let later = "exec 9<&0; (read x <&9; deltalock lock name echo in) &";
    let mut first = scene.start("lock name", later);
    assert_eq!(first.wait(), 0);
    let (holder, _) = scene.holder("lock name");
    first.press_enter();
    scene.await_waiters(1);
    holder.finish();
    assert_eq!(first.line(), "in");
}

#[test]
fn shared_inside_shared_passes_a_waiting_writer() {
    let inner = "echo $DELTALOCK_TOKEN; read x; \
                 deltalock lock -s name deltalock lock -s name printenv DELTALOCK_TOKEN; read x";
    let section = format!("eval $(deltalock acquire --print -s name); {inner}");
    for script in [format!("deltalock lock -s name -c '{inner}'"), section] {
        let scene = Scene::new();
        let mut outer = scene.script(&script);
        let token = outer.line();
        let writer = scene.waiter("lock name", HOLD);
        eventually("the writer to keep readers out", || {
            (scene.run("lock -s -n name true").code == 1).then_some(())
        });
        outer.press_enter();
        assert_eq!(outer.line(), token);
        writer.assert_waits();
        outer.finish();
        assert!(writer.entered().token > token.parse().unwrap());
    }
}

#[test]
fn a_borrowed_hold_lasts_after_the_outer_command_has_returned() {
    let scene = Scene::new();
    let inner = "deltalock lock -s name -c 'echo $$; exec sleep 100'";
    let mut outer =
        scene.start("lock -s name", &format!("echo in; read x; {inner} & read x; exit 3"));
    assert_eq!(outer.line(), "in");
    // It knows nothing of markers, so only the hold itself keeps it out.
    let lock = deltalock::Segment::open(&scene.0.segment()).unwrap().lock("name").unwrap();
    let writer = std::thread::spawn(move || lock.acquire_timeout(DEADLINE).unwrap().is_some());
    eventually("the writer to keep readers out", || {
        (scene.run("lock -s -n name true").code == 1).then_some(())
    });
    outer.press_enter();
    let sleeper = pid(&outer.line());
    outer.press_enter();
    assert_eq!(outer.wait(), 3);
    std::thread::sleep(A_WHILE);
    let early = writer.is_finished();
    kill(sleeper, Signal::SIGKILL).unwrap();
    assert_eq!((early, writer.join().unwrap()), (false, true));
}

#[test]
fn a_wait_for_an_ancestor_that_uses_the_library_is_not_silent() {
    let scene = Scene::new();
    let lock = deltalock::Segment::open(&scene.0.segment()).unwrap().lock("name").unwrap();
    let guard = lock.acquire().unwrap();
    let child = scene.start("lock name", "echo in");
    assert!(child.line().contains(&format!("own ancestor, process {}", std::process::id())));
    drop(guard);
    assert_eq!(child.line(), "in");
}
