//! The soak: workers use every default object while they are killed and stopped, the daemon is
//! restarted and the cores are loaded.

mod ledger;
#[path = "../../../src/stress/mail.rs"]
mod mail;
mod signals;
mod worker;

use crate::support::deltalock;
use deltalock::internal::{Inspector, Snapshot};
use deltalock::{Segment, Wait};
use deltalock_tests::{Peer, Running, Scratch, eventually, isolated};
use ledger::{Event, Ledger, WORKERS};
use nix::sys::signal::Signal;
use nix::sys::wait::WaitStatus;
use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{hint, thread};

/// Few enough that a slot or a table entry leaked now and then would soon use them up.
const THREADS: usize = 4 * WORKERS;
const OBJECTS: usize = 128;
/// Kills between two checks that everybody makes progress.
const KILLS_PER_BOUT: u64 = 25;

#[test]
fn short() {
    isolated(|segment| soak(segment, Duration::from_secs(5), 300));
}

#[test]
#[ignore = "it takes ten minutes"]
fn long() {
    let seconds = std::env::var("DELTALOCK_SOAK_SECONDS").map_or(600, |text| text.parse().unwrap());
    soak(&Scratch::new().segment(), Duration::from_secs(seconds), seconds * 10_000 / 600);
}

fn soak(segment: &str, duration: Duration, kills: u64) {
    let options = Segment::options().threads(THREADS).objects(OBJECTS).data_bytes(256 << 10);
    let (inspector, _) = Inspector::open_or_create(segment, &options).unwrap();
    let ledger = Ledger::new();
    let workers = (0..WORKERS).map(|seat| worker::start(segment, ledger, seat)).collect();
    let mut soak = Soak { segment, inspector, ledger, workers, daemon: None, kills: 0, stops: 0 };

    let (start, mut bouts, mut reported) = (Instant::now(), 0, Instant::now());
    while start.elapsed() < duration || soak.kills < kills || !soak.has_seen_everything() {
        soak.bout(bouts % 2 == 1);
        bouts += 1;
        if reported.elapsed() > Duration::from_secs(30) {
            reported = Instant::now();
            println!("{:.0?}: {} kills", start.elapsed(), soak.kills);
        }
        let overdue = start.elapsed() > 2 * duration + deltalock_tests::DEADLINE;
        assert!(!overdue, "after {} kills, only {ledger}", soak.kills);
    }
    let Soak { kills, stops, .. } = soak;
    soak.finish();
    println!(
        "{:.0?}: {kills} kills, {stops} stops, {bouts} daemon restarts; {ledger}; no overlap, no \
         hang, no leaked slot",
        start.elapsed()
    );
}

struct Soak<'a> {
    segment: &'a str,
    inspector: Inspector,
    ledger: Ledger,
    workers: Vec<Peer>,
    daemon: Option<Running>,
    kills: u64,
    stops: u64,
}

impl Soak<'_> {
    fn snapshot(&self) -> Snapshot {
        self.inspector.snapshot().unwrap()
    }

    fn bout(&mut self, loaded: bool) {
        let spin = |_| {
            Peer::fork(|_| {
                loop {
                    hint::spin_loop()
                }
            })
        };
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let _load: Vec<_> = (0..if loaded { cores.min(8) } else { 0 }).map(spin).collect();
        let restart_at = fastrand::u64(..KILLS_PER_BOUT);
        for turn in 0..KILLS_PER_BOUT {
            if turn == restart_at {
                self.restart_daemon();
            }
            let stopped = (fastrand::u8(..3) == 0).then(|| self.choose());
            if let Some(seat) = stopped {
                self.workers[seat].signal(Signal::SIGSTOP);
                self.stops += 1;
            }
            thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
            self.kill(self.choose());
            if let Some(seat) = stopped {
                self.workers[seat].signal(Signal::SIGCONT);
            }
        }
        self.check_progress();
    }

    /// Half the time somebody who is inside, since most workers are waiting.
    fn choose(&self) -> usize {
        let inside = self.ledger.somebody_inside().filter(|_| fastrand::bool());
        inside.unwrap_or_else(|| fastrand::usize(..WORKERS))
    }

    fn kill(&mut self, seat: usize) {
        self.ledger.check();
        self.ledger.condemn(seat);
        let victim = self.workers.remove(seat);
        victim.signal(Signal::SIGKILL);
        let status = victim.wait();
        assert!(matches!(status, WaitStatus::Signaled(_, Signal::SIGKILL, _)), "{status:?}");
        self.workers.insert(seat, worker::start(self.segment, self.ledger, seat));
        self.kills += 1;
    }

    fn restart_daemon(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            assert_eq!(daemon.0.try_wait().unwrap(), None, "the daemon ended by itself");
            daemon.signal(if fastrand::bool() { Signal::SIGKILL } else { Signal::SIGTERM });
            daemon.wait();
        }
        let mut command = deltalock();
        command.args(["daemon", "--log", "error", "--segment", self.segment, "--socket"]);
        command.arg(format!("{}.socket", self.segment)).stdin(Stdio::null());
        self.daemon = Some(Running::spawn(&mut command));
    }

    /// With no kill to clear a hang away, every worker must finish what it is doing.
    fn check_progress(&self) {
        let before: Vec<_> = (0..WORKERS).map(|seat| self.ledger.tasks(seat)).collect();
        eventually("every worker to make progress", || {
            self.ledger.check();
            (0..WORKERS).all(|seat| self.ledger.tasks(seat) > before[seat]).then_some(())
        });
        eventually("the daemon to run", || self.snapshot().daemon_running.then_some(()));
    }

    fn has_seen_everything(&self) -> bool {
        let snapshot = self.snapshot();
        Event::ALL.into_iter().all(|event| self.ledger.total(event) > 0)
            && snapshot.objects.iter().any(|object| object.revocations > 0)
            && self.ledger.has_redelivered()
            && snapshot.delta_measured
    }

    fn finish(mut self) {
        self.ledger.finish();
        self.workers.drain(..).for_each(Peer::join);
        self.ledger.check();

        let left = self.snapshot();
        assert_eq!((left.threads_in_use, left.damaged_objects), (0, 0), "{:?}", left.objects);
        let segment = Segment::open(self.segment).unwrap();
        for object in &left.objects {
            assert!(object.holders.is_empty() && object.waiters.is_empty(), "{object:?}");
            segment.remove(&object.name).expect("nobody has it open");
        }
        let locks: Vec<_> = (0..OBJECTS)
            .map(|n| segment.rwlock(&n.to_string()).expect("no table entry has leaked"))
            .collect();
        let _all_slots: Vec<_> = (1..THREADS)
            .map(|_| locks[0].read_owned(Wait::FOREVER).expect("no slot has leaked"))
            .collect();
        assert_eq!(self.snapshot().threads_in_use, THREADS);
    }
}
