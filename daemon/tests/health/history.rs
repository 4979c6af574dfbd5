//! What the library records in an object's history, as `status` then shows it.

use crate::support::*;
use deltalock::internal::Inspector;
use std::time::{Instant, SystemTime};

#[test]
fn tries_and_timeouts_are_counted_as_refused() {
    isolated(|path| {
        for (name, flags) in [("lock", "lock"), ("gpus", "lock --slots 1"), ("led", "elect")] {
            let script = format!(
                "{BINARY} {flags} -n {name} true; {BINARY} {flags} -w 20ms {name} true; exit 0"
            );
            let mut words: Vec<_> = flags.split(' ').collect();
            words.extend([name, "cat"]);
            let _holder = Running::spawn(deltalock(path, &words).stdin(Stdio::piped()));
            eventually("a holder", || {
                let output = run(path, &["status", "--json", name]);
                String::from_utf8_lossy(&output.stdout).contains("held_exact").then_some(())
            });
            let mut shell = Command::new("sh");
            stdout(Running::output(shell.args(["-c", &script]).env("DELTALOCK_SEGMENT", path)));
            assert_has(&object(&status(path), name), json!({"refused": 2}));
        }
    });
}

#[test]
fn a_waiter_dates_the_hold_in_its_way_and_no_later_one() {
    isolated(|path| {
        // One snapshot has no earlier look to go by.
        let age =
            || Inspector::open(path).unwrap().snapshot().unwrap().objects[0].holders[0].hold.age;
        let (began, first) = (Instant::now(), holder(path, "a"));
        assert_eq!(age(), Duration::ZERO);
        let second = contender(path, "a");
        eventually("the hold to age", || (age() > Duration::from_millis(50)).then_some(()));
        assert!(age() < began.elapsed());
        first.kill();
        second.receive();
        assert_eq!(age(), Duration::ZERO);
    });
}

#[test]
fn a_killed_command_is_named_before_and_after_its_successor_comes() {
    isolated(|path| {
        for (name, flags) in [("lock", "lock"), ("gpus", "lock --slots 1"), ("led", "elect")] {
            let under = |name, script| {
                let words: Vec<_> = flags.split(' ').chain([name, "sh", "-c", script]).collect();
                run(path, &words)
            };
            under(name, "kill -9 $$");
            // This command takes the dead one's slot.
            stdout(run(path, &["lock", "other", "true"]));
            let process = json!({"command": "sh -c kill -9 $$"});
            let death = || object(&status(path), name)["last_death"].clone();
            assert_has(&death(), json!({"process": process, "found_at": null}));

            let before = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
            stdout(under(name, "true"));
            assert_has(&death(), json!({"process": process}));
            assert!(death()["found_at"].as_f64() >= Some(before), "{}", death());
        }
    });
}
