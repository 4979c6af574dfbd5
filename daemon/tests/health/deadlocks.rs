//! Cycles of waiters, and what only looks like one.

use crate::scraper::{Daemon, sample};
use crate::support::*;
use deltalock::Wait;
use deltalock_tests::Link;

const NO_DAEMON: &str = "no-daemon";

#[track_caller]
fn await_reason(path: &str, code: &str) -> Value {
    eventually(code, || Some(status(path)).filter(|status| codes(status)[0] == code))
}

/// A process that has run `body` up to its first pause.
fn paused(path: &str, body: impl FnOnce(&Segment, &Link)) -> Peer {
    let peer = Peer::fork(|link| body(&Segment::open(path).unwrap(), link));
    peer.receive();
    peer
}

/// Holds one lock and, when told to, waits for another.
fn crossing(path: &str, held: &str, wanted: &str, wait: Wait<'_>) -> Peer {
    paused(path, |segment, link| {
        let (held, wanted) = (segment.lock(held).unwrap(), segment.lock(wanted).unwrap());
        let _guard = held.acquire().unwrap();
        link.pause(0);
        drop(wanted.acquire_with(wait).unwrap());
    })
}

#[track_caller]
fn line_up(path: &str, peer: &Peer, name: &str, place: usize) {
    peer.send(0);
    await_waiters(path, name, place);
}

#[test]
fn a_cycle_is_named_until_one_of_it_ends() {
    isolated(|path| {
        let [a, b, c, behind] = [("a", "b"), ("b", "c"), ("c", "a"), ("d", "a")]
            .map(|(held, wanted)| crossing(path, held, wanted, Wait::FOREVER));
        line_up(path, &behind, "a", 1);
        line_up(path, &a, "b", 1);
        line_up(path, &b, "c", 1);
        assert_verdict(path, "healthy", &[NO_DAEMON]);
        line_up(path, &c, "a", 2);
        assert_verdict(path, "unhealthy", &["deadlock", NO_DAEMON]);
        let step = |peer: &Peer, name| json!({"waiter": {"pid": peer.id()}, "object": name});
        let mut found = status(path)["deadlocks"].clone();
        found[0]["cycle"].as_array_mut().unwrap().sort_by_key(|step| step["object"].to_string());
        let cycle = [step(&c, "a"), step(&a, "b"), step(&b, "c")];
        assert_has(&found, json!([{"sure": true, "cycle": cycle}]));
        assert_shows(
            &screen(path),
            &["error: deadlock: ", &format!("pid {} waits for \"b\"", a.id())],
        );

        let daemon = Daemon::start(path);
        assert_eq!(sample(&daemon.scrape(), "deadlocks"), Some(1.0));
        c.kill();
        [a, b, behind].into_iter().for_each(Peer::join);
        assert_eq!(sample(&daemon.scrape(), "deadlocks"), Some(0.0));
    });
}

#[test]
fn a_cycle_with_a_timeout_is_a_warning() {
    isolated(|path| {
        let a = crossing(path, "a", "b", Wait::FOREVER);
        let b = crossing(path, "b", "a", Wait::timeout(DEADLINE));
        line_up(path, &a, "b", 1);
        line_up(path, &b, "a", 1);
        assert_verdict(path, "degraded", &["possible-deadlock", NO_DAEMON]);
    });
}

#[test]
fn a_semaphore_is_stuck_only_if_all_its_holders_are() {
    isolated(|path| {
        let with_permit = |segment: &Segment, link: &Link| {
            let (gpus, lock) = (segment.semaphore("gpus", 2).unwrap(), segment.lock("a").unwrap());
            let _permit = gpus.acquire().unwrap();
            link.pause(0);
            drop(lock.acquire());
        };
        let (first, second) = (paused(path, with_permit), paused(path, with_permit));
        let with_lock = paused(path, |segment, link| {
            let (gpus, lock) = (segment.semaphore("gpus", 2).unwrap(), segment.lock("a").unwrap());
            let _guard = lock.acquire().unwrap();
            link.pause(0);
            drop(gpus.acquire());
        });
        line_up(path, &with_lock, "gpus", 1);
        line_up(path, &first, "a", 1);
        assert_verdict(path, "healthy", &[NO_DAEMON]);
        line_up(path, &second, "a", 2);
        assert_verdict(path, "unhealthy", &["deadlock", NO_DAEMON]);
    });
}

#[test]
fn jobs_that_each_want_a_second_permit_are_stuck() {
    isolated(|path| {
        let job = |segment: &Segment, link: &Link| {
            let gpus = segment.semaphore("gpus", 2).unwrap();
            let _permit = gpus.acquire().unwrap();
            link.pause(0);
            drop(gpus.acquire());
        };
        let (first, second) = (paused(path, job), paused(path, job));
        line_up(path, &first, "gpus", 1);
        assert_verdict(path, "healthy", &[NO_DAEMON]);
        line_up(path, &second, "gpus", 2);
        await_reason(path, "deadlock");
    });
}

#[test]
fn a_reader_behind_a_waiting_writer_closes_a_cycle() {
    isolated(|path| {
        let reader = paused(path, |segment, link| {
            let shared = segment.rwlock("shared").unwrap();
            let _guard = shared.read().unwrap();
            link.pause(0);
            drop(segment.lock("a").unwrap().acquire());
        });
        let late_reader = paused(path, |segment, link| {
            let lock = segment.lock("a").unwrap();
            let _guard = lock.acquire().unwrap();
            link.pause(0);
            drop(segment.rwlock("shared").unwrap().read());
        });
        let writer = contender(path, "shared");
        await_waiters(path, "shared", 1);
        line_up(path, &reader, "a", 1);
        line_up(path, &late_reader, "shared", 2);
        let found = await_reason(path, "deadlock");
        assert_eq!(found["deadlocks"][0]["cycle"].as_array().unwrap().len(), 3);
        writer.kill();
        [reader, late_reader].into_iter().for_each(Peer::join);
    });
}

#[test]
fn an_owned_guard_is_stuck_once_no_thread_could_release_it() {
    isolated(|path| {
        let owner = paused(path, |segment, link| {
            let _guard = segment.lock("a").unwrap().acquire_owned(Wait::FOREVER).unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| link.pause(0));
                drop(segment.lock("a").unwrap().acquire_owned(Wait::FOREVER));
            });
        });
        await_waiters(path, "a", 1);
        assert_verdict(path, "healthy", &[NO_DAEMON]);
        owner.send(0);
        await_reason(path, "deadlock");
    });
}

#[test]
fn busy_locks_that_are_taken_in_order_raise_no_alarm() {
    isolated(|path| {
        let work = |segment: &Segment, link: &Link| {
            let [a, b] = ["a", "b"].map(|name| segment.rwlock(name).unwrap());
            let gpus = segment.semaphore("gpus", 2).unwrap();
            link.send(0);
            loop {
                let take = |lock| {
                    if fastrand::bool() { deltalock::RwLock::read(lock) } else { lock.write() }
                };
                let _held = (gpus.acquire(), take(&a), take(&b));
                std::thread::yield_now();
            }
        };
        let _workers = [(); 4].map(|()| paused(path, work));
        for _ in 0..20 {
            assert_eq!(status(path)["deadlocks"], json!([]));
        }
    });
}

/// Runs a script against its mirror image. In it, `$1` and `$2` are the names in either order, and
/// `$MEET` waits until both scripts hold their first.
fn mirrored(path: &str, script: &str) -> [Running; 2] {
    small(path);
    let meet = format!("{path}.meet");
    std::fs::write(&meet, "until [ -e \"$0.go\" ]; do sleep 0.01; done; exec \"$@\"").unwrap();
    let running = [["a", "b"], ["b", "a"]].map(|names| {
        let mut shell = Command::new("sh");
        shell.args(["-c", script, "sh"]).args(names).stderr(Stdio::null());
        let variables =
            [("D", BINARY), ("MEET", &format!("sh {meet}")), ("DELTALOCK_SEGMENT", path)];
        Running::spawn(shell.envs(variables))
    });
    for name in ["a", "b"] {
        eventually("a holder", || object(&status(path), name)["holders"].get(0).map(drop));
    }
    std::fs::write(format!("{meet}.go"), "").unwrap();
    ["a", "b"].iter().for_each(|name| await_waiters(path, name, 1));
    running
}

#[test]
fn nested_commands_and_sections_deadlock() {
    isolated(|path| {
        let scripts = [
            ("deadlock", r#""$D" lock $1 -- $MEET "$D" lock $2 -- true"#),
            ("deadlock", r#""$D" elect $1 -- $MEET "$D" elect $2 -- true"#),
            ("deadlock", r#""$D" lock $1 -- $MEET sh -c 'x=$("$D" lock $0 -- true | cat); :' $2"#),
            ("deadlock", r#""$D" acquire $1; $MEET true; "$D" acquire $2; :"#),
            ("deadlock", r#""$D" acquire $1; $MEET "$D" lock $2 -- true; :"#),
            ("possible-deadlock", r#""$D" lock $1 -- $MEET "$D" lock -w 60 $2 -- true"#),
            ("possible-deadlock", r#""$D" lock $1 -- $MEET timeout 60 "$D" lock $2 -- true"#),
            ("possible-deadlock", r#""$D" lock --max-time 60 $1 -- $MEET "$D" lock $2 -- true"#),
            (
                "possible-deadlock",
                r#""$D" lock $1 -- $MEET "$D" lock --max-time 60 $1$1 -- "$D" lock $2 -- true"#,
            ),
        ];
        for (index, (code, script)) in scripts.into_iter().enumerate() {
            let path = &format!("{path}-{index}");
            let _running = mirrored(path, script);
            eventually(script, || (codes(&status(path))[0] == code).then_some(()));
        }
    });
}

#[test]
fn a_command_that_waits_only_in_the_background_can_go_on() {
    isolated(|path| {
        for (index, rest) in ["sleep 60", "exec sleep 60"].into_iter().enumerate() {
            let path = &format!("{path}-{index}");
            let script =
                format!(r#""$D" lock $1 -- $MEET sh -c '"$D" lock $0 -- true & {rest}' $2"#);
            let _running = mirrored(path, &script);
            assert_verdict(path, "healthy", &[NO_DAEMON]);
        }
    });
}

#[test]
fn a_request_for_more_permits_than_are_free_can_be_in_a_cycle() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let (lock, pool) = (segment.lock("lock").unwrap(), segment.semaphore("pool", 3).unwrap());
        let small = Peer::fork(|link| {
            let _permit = pool.acquire().unwrap();
            link.pause(0);
            drop(lock.acquire());
        });
        small.receive();
        let _large = Peer::fork(|_| drop((lock.acquire(), pool.acquire_many(3))));
        await_waiters(path, "pool", 1);
        assert_verdict(path, "healthy", &["no-daemon"]);
        small.send(0);
        let found = || codes(&status(path)).contains(&"possible-deadlock").then_some(());
        eventually("the cycle to be reported", found);
    });
}

#[test]
fn a_thread_that_could_end_the_wait_counts_whatever_its_program_is_called() {
    isolated(|path| {
        for (index, name) in [c"deltalock-job", c"deltalock-keep"].into_iter().enumerate() {
            let path = &format!("{path}-{index}");
            let owner = paused(path, |segment, link| {
                nix::sys::prctl::set_name(name).unwrap();
                let _guard = segment.lock("a").unwrap().acquire_owned(Wait::FOREVER).unwrap();
                nix::sys::signal::SigSet::all().thread_block().unwrap();
                std::thread::scope(|scope| {
                    scope.spawn(|| link.pause(0));
                    drop(segment.lock("a").unwrap().acquire_owned(Wait::FOREVER));
                });
            });
            await_waiters(path, "a", 1);
            assert_verdict(path, "healthy", &[NO_DAEMON]);
            owner.kill();
        }
    });
}

#[test]
fn commands_deadlock_whatever_the_binary_is_called() {
    isolated(|path| {
        let renamed = format!("{path}.mutex");
        std::os::unix::fs::symlink(BINARY, &renamed).unwrap();
        let _running =
            mirrored(path, &format!("'{renamed}' lock $1 -- $MEET '{renamed}' lock $2 -- true"));
        await_reason(path, "deadlock");
    });
}
