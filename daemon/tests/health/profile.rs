//! `deltalock profile`. The scenes stand still while they are sampled, so the shares are exact.

use crate::screen::on_terminal;
use crate::support::*;

fn profile(path: &str, duration: &str) -> Value {
    serde_json::from_str(&stdout(run(path, &["profile", "--json", duration]))).unwrap()
}

fn names(profile: &Value) -> Vec<&str> {
    profile["objects"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap()).collect()
}

/// Starts a profile that only a signal ends, and returns once it has taken a sample.
fn endless(path: &str) -> Running {
    let mut command = deltalock(path, &["profile", "--json", "1h"]);
    let child = Running::spawn(command.stdout(Stdio::piped()));
    await_samples(&child);
    child
}

/// The profiler sleeps once between two samples, and next to never otherwise.
fn await_samples(profiler: &Running) {
    let sleeps = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", profiler.0.id())).unwrap();
        let line = status.lines().find_map(|it| it.strip_prefix("voluntary_ctxt_switches:"));
        line.unwrap().trim().parse::<u64>().unwrap()
    };
    let before = sleeps();
    eventually("samples", || (sleeps() > before + 30).then_some(()));
}

fn interrupt(mut profiler: Running) -> Value {
    profiler.signal(Signal::SIGINT);
    assert!(profiler.wait().success());
    serde_json::from_reader(profiler.0.stdout.take().unwrap()).unwrap()
}

#[test]
fn objects_are_ranked_by_time_held_and_waited_with_their_processes() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let _idle = segment.lock("idle").unwrap();
        let _leadership = segment.election("a-leader").unwrap().campaign(b"").unwrap();
        let (_alone, keeper) = (holder(path, "alone"), holder(path, "wanted"));
        let waiters = [(); 2].map(|()| contender(path, "wanted"));
        await_waiters(path, "wanted", 2);

        let profile = profile(path, "300ms");
        assert_eq!(names(&profile), ["wanted", "alone", "a-leader"]);
        let whole = profile["duration_seconds"].as_f64().unwrap();
        let share = |of: &Value, field: &str| (100.0 * of[field].as_f64().unwrap() / whole).round();
        let shares = |of: &Value| (share(of, "held_seconds"), share(of, "waited_seconds"));
        let wanted = object(&profile, "wanted");
        assert!(whole >= 0.3);
        assert_eq!(shares(&wanted), (100.0, 200.0));
        assert_eq!(shares(&object(&profile, "alone")), (100.0, 0.0));
        let processes = wanted["processes"].as_array().unwrap();
        let part =
            |peer: &Peer| shares(processes.iter().find(|it| it["pid"] == peer.id()).unwrap());
        assert_eq!(processes[0]["pid"], keeper.id());
        assert_eq!(part(&keeper), (100.0, 0.0));
        assert_eq!(waiters.each_ref().map(part), [(0.0, 100.0); 2]);
        let longest = object(&profile, "alone")["longest_hold_seconds"].as_f64().unwrap();
        assert!(0.0 < longest && longest <= whole, "{longest} of {whole}");
    });
}

#[test]
fn an_interrupted_profile_has_exactly_the_entries_of_its_own_time() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let old = segment.lock("old").unwrap();
        (0..5).for_each(|_| drop(old.acquire().unwrap()));
        let profiler = endless(path);
        let new = segment.lock("new").unwrap();
        (0..7).for_each(|_| drop((old.acquire().unwrap(), new.acquire().unwrap())));
        let profile = interrupt(profiler);
        for name in ["old", "new"] {
            assert_has(&object(&profile, name), json!({"entries": 7, "waited_seconds": 0.0}));
        }
    });
}

#[test]
fn a_terminal_gets_a_table_that_fits_and_that_no_name_can_command() {
    isolated(|path| {
        deltalock::internal::show_process_as(77, &"\x1b[2J long ".repeat(12));
        let _holder = holder(path, "two words");
        let mut command = deltalock(path, &["profile", "50ms"]);
        let (_child, terminal) = on_terminal(command.env("NO_COLOR", "1"));
        let shown = terminal.until("a lower bound.").replace('\r', "");
        assert_inert(&shown);
        assert!(shown.lines().all(|line| line.chars().count() <= 100), "{shown}");
        assert_shows(
            &shown,
            &["100.0% - ", "\"two words\" (lock)", "pid 77: \\u{1b}[2J long", "…"],
        );
    });
}

#[test]
fn it_creates_no_segment_and_refuses_a_duration_of_nothing() {
    isolated(|path| {
        assert_eq!(run(path, &["profile", "10ms"]).status.code(), Some(66));
        assert!(!std::fs::exists(path).unwrap());
        small(path);
        assert_eq!(run(path, &["profile", "0"]).status.code(), Some(64));
        assert_shows(&stdout(run(path, &["profile", "10ms"])), &["No object was held"]);
    });
}
