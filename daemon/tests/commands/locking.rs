//! What `lock` holds, for how long, and what it tells the command.

use crate::support::*;

#[test]
fn every_algorithm_keeps_a_counter_whole() {
    let scene = Scene::new();
    for algorithm in [
        "resident",
        "timed",
        "lynch-shavit",
        "lamport",
        "fischer --assume-delta 20ms",
        "alur-taubenfeld --assume-delta 20ms",
    ] {
        let name = algorithm.split(' ').next().unwrap();
        // Those that assume Δ get no rivals, since a busy machine would let two in.
        let (workers, rounds) = if name == algorithm { ("1 2 3 4", "1 2 3") } else { ("1", "1 2") };
        let step = "read n < count; echo $DELTALOCK_TOKEN; sleep 0.002; echo $((n + 1)) > count";
        let tokens = scene.shell(&format!(
            "echo 0 > count; for w in {workers}; do for r in {rounds}; do \
             deltalock lock --algorithm {algorithm} {name} -c '{step}'; done & done; wait"
        ));
        let tokens: Vec<u64> = tokens.ok().lines().map(|line| line.parse().unwrap()).collect();
        let entries = workers.split(' ').count() * rounds.split(' ').count();
        assert_eq!(scene.shell("cat count").ok(), format!("{entries}\n"), "{name}");
        assert!(tokens.len() == entries && tokens.is_sorted_by(|a, b| a < b), "{tokens:?}");
        assert!(scene.objects().iter().any(|o| o.name == name && o.algorithm == name), "{name}");
    }
}

#[test]
fn the_command_and_the_library_exclude_each_other() {
    let scene = Scene::new();
    let lock = deltalock::Segment::open(&scene.0.segment()).unwrap().lock("name").unwrap();
    let guard = lock.acquire().unwrap();
    let (job, token) = (scene.waiter("lock name", HOLD), guard.token());
    job.assert_waits();
    drop(guard);
    assert!(job.entered().token > token);
    assert!(lock.try_acquire().unwrap().is_none());
    job.finish();
    assert!(!lock.try_acquire().unwrap().unwrap().owner_died());
}

#[test]
fn the_holder_is_listed_by_the_pid_that_its_user_knows() {
    let scene = Scene::new();
    let (job, _) = scene.holder("lock name");
    let holders = scene.object().holders;
    assert_eq!(holders.iter().map(|h| h.pid).collect::<Vec<_>>(), [Some(job.process.0.id())]);
    assert!(holders[0].command.starts_with("echo $$"), "{holders:?}");
}

#[test]
fn only_a_signal_counts_as_a_death_and_it_is_told_once() {
    for words in ["lock name", "lock --slots 1 name", "lock --algorithm timed name", "elect name"] {
        let scene = Scene::new();
        let died = || scene.run(&format!("{words} printenv DELTALOCK_OWNER_DIED")).ok();
        assert_eq!(died(), "0\n", "{words}");
        assert_eq!(scene.start(words, "exit 137").wait(), 137);
        assert_eq!(died(), "0\n", "{words}");
        assert_eq!(scene.start(words, "kill -TERM $$").wait(), 143);
        // A command that never ran has repaired nothing.
        scene.run(&format!("{words} missing")).fails(69, &["failed to execute missing"]);
        assert_eq!([died(), died()], ["1\n", "0\n"], "{words}");
    }
}

#[test]
fn an_inner_command_sees_each_variable_once() {
    let scene = Scene::new();
    let mut command = scene.command("lock --slots 2 outer deltalock lock inner env");
    let all =
        Ran::of(command.env("DELTALOCK_OWNER_DIED", "stale").env("DELTALOCK_TOKENS", "x")).ok();
    let values = |name| all.lines().filter_map(|l| l.strip_prefix(name)).collect::<Vec<_>>();
    let inner = scene.objects().into_iter().find(|object| object.name == "inner").unwrap();
    assert_eq!(values("DELTALOCK_TOKEN="), [inner.token.to_string()]);
    assert_eq!(values("DELTALOCK_OWNER_DIED="), ["0"]);
    assert_eq!(values("DELTALOCK_SLOT="), ["0"]);
    assert_eq!(values("DELTALOCK_TOKENS="), ["x"]);
    assert_eq!(scene.holder("lock name").1.slot, None);
}

#[test]
fn slots_go_lowest_first_and_come_back_from_the_dead() {
    let (scene, words) = (Scene::new(), "lock --slots 3 name");
    let [(first, a), (second, b), (_third, c)] = [(); 3].map(|()| scene.holder(words));
    assert_eq!([a.slot, b.slot, c.slot], [0, 1, 2].map(Some));
    scene.run("lock -n --slots 3 name true").fails(1, &[]);
    let fourth = scene.waiter(words, HOLD);
    second.signal(Signal::SIGKILL);
    let entry = fourth.entered();
    assert_eq!((entry.slot, entry.owner_died), (Some(1), true));
    first.finish();
    let entry = scene.holder(words).1;
    assert_eq!((entry.slot, entry.owner_died), (Some(0), false));
}

#[test]
fn readers_share_and_a_writer_waits_for_the_last_alive() {
    let scene = Scene::new();
    let [(first, _), (second, _)] = [(); 2].map(|()| scene.holder("lock -s name"));
    let writer = scene.waiter("lock name", HOLD);
    first.finish();
    writer.assert_waits();
    second.signal(Signal::SIGKILL);
    writer.entered();
    let reader = scene.waiter("lock -s name", HOLD);
    reader.assert_waits();
    writer.signal(Signal::SIGKILL);
    assert!(reader.entered().owner_died);
}

#[test]
fn a_stream_of_readers_does_not_starve_a_writer() {
    let scene = Scene::new();
    let mut reader = scene.holder("lock -s name").0;
    let writer = scene.waiter("lock name", HOLD);
    // Each reader leaves only when the next is in, so the lock is never free by chance.
    eventually("new readers to be held back", || {
        let next = scene.start("lock -s -n name", &format!("{HOLD}; exit 0"));
        let line = next.line_or_end();
        line.map(|_| std::mem::replace(&mut reader, next).finish()).is_none().then_some(())
    });
    reader.finish();
    writer.entered();
}

#[test]
fn a_timeout_is_waited_out_in_any_form() {
    let scene = Scene::new();
    let (holder, _) = scene.holder("lock name");
    for form in ["0.06", "0,06", ".06", "60ms", "60000us", "0.001m"] {
        let start = Instant::now();
        scene.run(&format!("lock -w {form} -E 9 name echo in")).fails(9, &[]);
        assert!(start.elapsed() >= Duration::from_millis(60), "{form}");
    }
    for form in ["-1", "nan", "inf", "5parsecs"] {
        scene.run(&format!("lock -w {form} name echo in")).fails(64, &[form, "250ms"]);
    }
    let patient = scene.waiter("lock -w 2m name", HOLD);
    holder.finish();
    patient.entered();
}

#[test]
fn a_name_may_be_a_command_or_look_like_a_flag() {
    let scene = Scene::new();
    for words in ["lock", "status", "help", "-- -n", "-- --help", "-- --", "a/b"] {
        assert_eq!(scene.run(&format!("lock {words} echo in")).ok(), "in\n", "{words}");
    }
    let names: Vec<_> = scene.objects().into_iter().map(|object| object.name).collect();
    assert_eq!(names, ["--", "--help", "-n", "a/b", "help", "lock", "status"]);
    for start in ["lock", "lock --nb", "elect"] {
        let name = &start[..1];
        assert_eq!(scene.run(&format!("{start} {name} -- echo -- -c")).ok(), "-- -c\n");
        scene.run(&format!("{start} {name} -- -c true")).fails(69, &["failed to execute -c"]);
        scene.run(&format!("{start} {name} -n true")).fails(69, &["options go before the name"]);
        scene.run(&format!("{start} {name} --")).fails(64, &["not enough arguments"]);
    }
}

#[test]
fn a_limit_covers_the_wait_for_a_process_that_was_stopped_while_it_created_a_name() {
    deltalock_tests::isolated(|_| {
        let scene = Scene::new();
        let creator = deltalock_tests::Peer::fork(|link| {
            let segment = deltalock::Segment::open(&scene.0.segment()).unwrap();
            link.send(0);
            loop {
                drop(segment.lock("busy").unwrap());
                segment.remove("busy").unwrap();
            }
        });
        creator.receive();
        let mut names = 0..;
        eventually("a stop while the table is locked", || {
            creator.signal(Signal::SIGCONT);
            std::thread::sleep(Duration::from_millis(5));
            creator.stop();
            (scene.run(&format!("lock -n new{} true", names.next()?)).code != 0).then_some(())
        });
        for words in [
            "lock -n",
            "lock -w 0.1",
            "elect -n",
            "acquire -n",
            "send -n",
            "receive -w 0.1",
            "receive -n",
        ] {
            let command = match words {
                "acquire -n" | "receive -n" => "",
                "receive -w 0.1" => "-- true",
                _ => "true",
            };
            let start = Instant::now();
            scene
                .run(&format!("{words} -E 9 name {command}"))
                .fails(9, &[&creator.id().to_string()]);
            // With no limit, the library gives up after five seconds.
            assert!(start.elapsed() < Duration::from_secs(5), "{words}");
        }
    });
}
