//! The command as a user meets it: output, faults, signals and what it leaves behind.

use crate::support::{Report, stress};
use deltalock::Segment;
use deltalock::internal::Inspector;
use deltalock_layout::{Geometry, Object, Registers};
use deltalock_tests::{DEADLINE, Running, Scratch, eventually, skipped};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Stdio};
use std::thread;
use std::time::Duration;

/// A run that goes on until it is ended, with two workers on the lock and three candidates.
struct Endless {
    driver: Running,
    stdout: BufReader<ChildStdout>,
    segment: PathBuf,
    workers: Vec<Pid>,
}

impl Endless {
    fn start(arguments: &str) -> Self {
        let mut command = stress(&format!("--processes 2 --kills 0 --duration 1h {arguments}"));
        let mut driver = Running::spawn(command.stdout(Stdio::piped()).stderr(Stdio::null()));
        let mut stdout = BufReader::new(driver.0.stdout.take().unwrap());
        let mut line = String::new();
        stdout.read_line(&mut line).unwrap();
        let segment = PathBuf::from(line.trim_end().rsplit_once(", in ").unwrap().1);
        let inspector = Inspector::open(segment.to_str().unwrap()).unwrap();
        let objects = || inspector.snapshot().unwrap().objects;
        eventually("entries", || {
            objects().iter().any(|object| object.entries > 1000).then_some(())
        });
        let pids = fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok().map(Pid::from_raw));
        let workers: Vec<_> = pids.filter(|&pid| parent(pid) == Some(driver.pid())).collect();
        assert_eq!(workers.len(), 5);
        Self { driver, stdout, segment, workers }
    }

    /// Waits for all its processes to end, and returns its status and the rest of its output.
    fn end(&mut self) -> (Option<i32>, String) {
        let status = self.driver.wait();
        let gone = || self.workers.iter().all(|&worker| parent(worker).is_none());
        eventually("the workers to end", || gone().then_some(()));
        let mut summary = String::new();
        self.stdout.read_to_string(&mut summary).unwrap();
        (status.code(), summary)
    }
}

/// The parent of a process that has not ended.
fn parent(pid: Pid) -> Option<Pid> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    fields.next().filter(|&state| state != "Z")?;
    fields.next()?.parse().ok().map(Pid::from_raw)
}

fn object_names(segment: &str) -> Vec<String> {
    let objects = Inspector::open(segment).unwrap().snapshot().unwrap().objects;
    objects.into_iter().map(|object| object.name).collect()
}

#[test]
fn a_plain_run_shows_progress_and_a_summary_and_uses_a_scratch_segment() {
    let scratch = Scratch::new();
    let output =
        Running::output(stress("--duration 1.5").env("DELTALOCK_SEGMENT", scratch.segment()));
    let (stdout, stderr) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{stdout}{stderr}");
    for row in ["entries", "path α", "path β", "revocations", "terms", "turns", "kills"] {
        let rest = stdout.lines().find_map(|line| line.trim_start().strip_prefix(row)).expect(row);
        let count = rest.split_whitespace().next().unwrap().replace(',', "");
        assert!(count.parse::<u64>().unwrap() > 0, "no {row}: {stdout}");
    }
    assert!(stdout.contains("\nOK: ") && stderr.contains(" entries, "), "{stdout}{stderr}");
    let used = stdout.lines().next().unwrap().rsplit_once(", in ").unwrap().1;
    assert!(!Path::new(used).exists() && !Path::new(&scratch.segment()).exists());
}

#[test]
fn ctrl_c_and_other_signals_leave_a_summary_and_nothing_else() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut run = Endless::start("");
        killpg(run.driver.pid(), signal).unwrap();
        let (status, summary) = run.end();
        assert_eq!(status, Some(128 + signal as i32), "{summary}");
        assert!(summary.contains("Interrupted, with no fault"), "{summary}");
        assert!(!run.segment.exists());
    }
}

#[test]
fn workers_die_with_a_killed_driver() {
    let scratch = Scratch::new();
    let mut run = Endless::start(&format!("--segment {}", scratch.segment()));
    run.driver.signal(Signal::SIGKILL);
    assert_eq!(run.end(), (None, String::new()));
}

#[test]
fn a_worker_that_something_else_kills_voids_the_test() {
    let mut run = Endless::start("");
    kill(run.workers[0], Signal::SIGKILL).unwrap();
    assert_eq!(run.end(), (Some(70), String::new()));
    assert!(!run.segment.exists());
}

#[test]
fn a_lock_that_never_comes_free_is_reported_as_a_hang() {
    let scratch = Scratch::new();
    let mut run = Endless::start(&format!("--segment {}", scratch.segment()));
    let name =
        object_names(&scratch.segment()).into_iter().find(|it| it.ends_with("/lock")).unwrap();
    let lock = Segment::open(&scratch.segment()).unwrap().lock(&name).unwrap();
    let _guard = lock.acquire_timeout(DEADLINE).unwrap().expect("nobody starves");
    let (status, summary) = run.end();
    assert!(status == Some(1) && summary.contains("stopped making progress"), "{summary}");
}

#[test]
fn a_given_segment_is_left_as_it_was() {
    let scratch = Scratch::new();
    let segment = Segment::open(&scratch.segment()).unwrap();
    let (lock, hits) = (segment.lock("lock").unwrap(), segment.mutex::<u64>("hits").unwrap());
    *hits.acquire().unwrap() = 7;
    let guard = lock.acquire().unwrap();

    let arguments = format!("--segment {} --delta 50us --kills 12 --duration 0", scratch.segment());
    thread::scope(|scope| {
        for run in [(); 2].map(|()| scope.spawn(|| Report::of(&mut stress(&arguments)))) {
            let report = run.join().unwrap();
            report.assert_clean();
            assert!(report.stderr.contains("using a Δ of 1µs, not 50µs"), "{report:?}");
        }
    });
    let after = Inspector::open(&scratch.segment()).unwrap().snapshot().unwrap();
    assert!(!after.delta_measured && after.threads_in_use == 1, "{after:?}");
    assert_eq!(object_names(&scratch.segment()), ["hits", "lock"]);
    assert_eq!(after.objects[1].holders.len(), 1);
    drop(guard);
    assert_eq!(*hits.acquire().unwrap(), 7);
}

#[test]
fn a_segment_without_room_is_an_error_that_leaves_no_object() {
    let scratch = Scratch::new();
    drop(Segment::options().threads(4).open(&scratch.segment()).unwrap());
    let output = Running::output(&mut stress(&format!("--segment {}", scratch.segment())));
    assert_eq!(output.status.code(), Some(73), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("is full"), "{output:?}");
    assert_eq!(object_names(&scratch.segment()), [""; 0]);
}

#[test]
fn bad_flags_are_refused() {
    for arguments in [
        "--processes 0",
        "--processes 1001",
        "--duration soon",
        "--kills -1",
        "--algorithm bakery",
        "--algorithm fischer --delta 0",
        "--algorithm fischer --delta 2m",
    ] {
        let output = Running::output(&mut stress(arguments));
        assert_eq!(output.status.code(), Some(64), "{arguments}: {output:?}");
        assert!(output.stdout.is_empty() && !output.stderr.is_empty(), "{arguments}: {output:?}");
    }
}

#[test]
fn one_process_is_enough() {
    let report = Report::of(&mut stress("--processes 1 --kills 12 --duration 0"));
    report.assert_clean();
    assert_eq!(report.count("kills"), 12);
}

#[test]
fn a_missed_delta_shows_as_overlaps_in_the_algorithms_that_assume_it() {
    if thread::available_parallelism().map_or(true, |cores| cores.get() < 2) {
        return skipped("overlaps are too rare on one core");
    }
    for algorithm in ["fischer", "alur-taubenfeld"] {
        let mut deltas = ["1ns", "100ns", "1us"].into_iter().cycle();
        let report = eventually(&format!("an overlap in {algorithm}"), || {
            let delta = deltas.next()?;
            let arguments = format!("--algorithm {algorithm} --delta {delta} --duration 0.5");
            Some(Report::of(&mut stress(&arguments))).filter(|report| report.count("overlaps") > 0)
        });
        assert!(report.status == Some(1) && report.json["hung"] == false, "{report:?}");
    }
}

#[test]
fn a_run_ends_however_long_delta_is() {
    for algorithm in ["fischer", "alur-taubenfeld"] {
        let arguments = format!("--algorithm {algorithm} --delta 60s --kills 6 --duration 0.2");
        let report = Report::of(&mut stress(&arguments));
        report.assert_clean();
        assert_eq!(report.count("kills"), 6);
    }
}

#[test]
fn the_witness_sees_a_default_lock_that_has_been_sabotaged() {
    let scratch = Scratch::new();
    drop(Segment::open(&scratch.segment()).unwrap());
    let capacity = Inspector::open(&scratch.segment()).unwrap().snapshot().unwrap().capacity;
    // The run's lock will be the first object.
    let registers = Geometry::new(capacity).unwrap().objects + offset_of!(Object, registers);
    let y = (registers + offset_of!(Registers, y)) as u64;
    let file = File::options().write(true).open(scratch.segment()).unwrap();

    let arguments = format!("--segment {} --kills 0 --duration 0.5", scratch.segment());
    let sabotaged = || {
        thread::scope(|scope| {
            let run = scope.spawn(|| Report::of(stress(&arguments).env("DELTALOCK_RESIDENT", "0")));
            while !run.is_finished() {
                file.write_all_at(&[0; 8], y).unwrap();
                thread::sleep(Duration::from_micros(100));
            }
            run.join().unwrap()
        })
    };
    let seen = |report: &Report| report.count("overlaps") > 0 && report.count("lost_updates") > 0;
    let report = eventually("an overlap and a lost update", || Some(sabotaged()).filter(seen));
    assert!(report.status == Some(1) && report.json["ok"] == false, "{report:?}");
}
