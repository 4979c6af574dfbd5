//! Clients never depend on the daemon.

use crate::support::*;

/// Waits until the locks have been entered some more. False if `stress` ends first.
fn makes_progress(site: &Site, stress: &mut Running) -> bool {
    let entries = || {
        let status = site.status();
        let objects = status["objects"].as_array().unwrap().iter();
        let locks = objects.filter(|object| object["kind"] != "election");
        locks.filter_map(|lock| lock["entries"].as_u64()).sum::<u64>()
    };
    let before = entries();
    eventually("stress to make progress", || match stress.0.try_wait().unwrap() {
        Some(_) => Some(false),
        None => (entries() > before + 100).then_some(true),
    })
}

/// Stops, ends and restarts the daemon for as long as one run of `stress` lasts. Returns the last
/// daemon, and how many whole rounds fell within the run.
fn disturb(site: &Site, mut daemon: Daemon, algorithm: &str, seconds: u32) -> (Daemon, usize) {
    let flags = format!("--algorithm {algorithm} --duration {seconds} --processes 3 --kills 0");
    let mut command = site.deltalock(&format!("stress {flags} --json --segment ./segment"));
    let mut stress = Running::spawn(command.stdout(Stdio::piped()));
    let mut rounds = 0;
    while makes_progress(site, &mut stress) {
        daemon.freeze();
        makes_progress(site, &mut stress);
        if rounds % 2 == 0 {
            daemon.kill();
        } else {
            daemon.process.signal(Signal::SIGCONT);
            daemon.terminate();
        }
        makes_progress(site, &mut stress);
        // Δ swings widely under operations that are in flight.
        let margin = [1000, 1, 30][rounds % 3];
        daemon = site.daemon(&format!("--quantile 0.5 --margin {margin}"));
        rounds += 1;
        thread::sleep(Duration::from_millis(50));
    }
    let seen: Value = serde_json::from_reader(stress.0.stdout.take().unwrap()).unwrap();
    assert!(stress.wait().success() && seen["hung"] == false, "{seen}");
    for fault in
        ["overlaps", "lost_updates", "false_deaths", "stale_tokens", "takeovers", "recoveries"]
    {
        assert_eq!(seen[fault], 0, "{fault} in {seen}");
    }
    (daemon, rounds.saturating_sub(1))
}

#[test]
fn kills_stops_and_restarts_under_stress_disturb_no_holder_and_no_leader() {
    for algorithm in ["resident", "timed"] {
        let site = Site::new();
        let mut daemon = site.daemon("");
        let inode = site.segment_file().metadata().unwrap().ino();
        let segment = Segment::open(&site.0.segment()).unwrap();
        let (lock, election) = (segment.lock("held").unwrap(), segment.election("led").unwrap());
        let (guard, leadership) = (lock.acquire().unwrap(), election.campaign(b"me").unwrap());
        let mut rivals = ["lock held true", "elect led true"]
            .map(|words| Running::spawn(&mut site.deltalock(words)));

        // A busy machine needs a longer run for the same number of rounds.
        let (mut rounds, mut lengths) = (0, [1, 4, 16, 40].into_iter());
        while rounds < 3 {
            (daemon, rounds) = disturb(&site, daemon, algorithm, lengths.next().expect("3 rounds"));
        }

        assert_eq!(site.segment_file().metadata().unwrap().ino(), inode);
        assert!(rivals.iter_mut().all(|rival| rival.0.try_wait().unwrap().is_none()));
        assert!(leadership.is_leader());
        assert_eq!(election.leader().unwrap().unwrap().term, leadership.term());
        drop((guard, leadership));
        assert!(rivals.iter_mut().all(|rival| rival.wait().success()));
    }
}
