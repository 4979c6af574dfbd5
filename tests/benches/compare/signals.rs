//! Round trips between two processes that each wait for the other, and what an idle waiter costs.

use crate::contenders::{Contender, Exclusion};
use crate::posix::{Area, Condition};
use crate::report::{NO_AIM, Report, row, table};
use crate::workers::{now, pin, shared_word, start};
use deltalock::Segment;
use deltalock_tests::{Peer, Scratch};
use nix::time::ClockId;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

const PTHREAD: &str = "pthread condition variable";
const RUN: Duration = Duration::from_millis(80);
/// The count that tells the answering side to end. It is odd, as are all that it waits for.
const END: u64 = u64::MAX;

#[derive(Clone, Copy)]
enum Way {
    Condvars,
    Values,
    Pthread,
}

const WAYS: [Way; 3] = [Way::Condvars, Way::Values, Way::Pthread];
const NAMES: [&str; 3] = ["deltalock condition variables", "deltalock values", PTHREAD];

/// Sends a count, unless it is 0, and waits for a greater one.
type Exchange<'a> = Box<dyn Fn(u64) -> u64 + 'a>;

/// What two processes share.
struct Pair {
    scratch: Scratch,
    mutex: Area,
    conditions: [Condition; 2],
    count: &'static AtomicU64,
}

impl Pair {
    fn new() -> Self {
        Self {
            scratch: Scratch::new(),
            mutex: Area::new(Contender::Pthread, 1),
            conditions: [Condition::new(), Condition::new()],
            count: shared_word(),
        }
    }

    fn open(&self, way: Way, side: usize) -> Exchange<'_> {
        let segment = Segment::open(&self.scratch.segment()).unwrap();
        let (names, count) = ([side, 1 - side].map(|side| side.to_string()), self.count);
        match way {
            Way::Condvars => {
                let [mine, theirs] = names.map(|name| segment.condvar(&name).unwrap());
                let lock = segment.lock("lock").unwrap();
                Box::new(move |sent| {
                    let mut guard = lock.acquire().unwrap();
                    if sent != 0 {
                        count.store(sent, Relaxed);
                        theirs.notify_one().unwrap();
                    }
                    while count.load(Relaxed) <= sent && sent != END {
                        guard = mine.wait(guard).unwrap();
                    }
                    count.load(Relaxed)
                })
            }
            Way::Values => {
                let [mine, theirs] = names.map(|name| segment.value::<u64>(&name).unwrap());
                Box::new(move |sent| {
                    if sent != 0 {
                        theirs.set(sent).unwrap();
                    }
                    mine.wait_until(|&count| count > sent || sent == END).unwrap()
                })
            }
            Way::Pthread => Box::new(move |sent| {
                let (mutex, mut received) = (self.mutex.mutex(0), 0);
                mutex.with(|| {
                    if sent != 0 {
                        count.store(sent, Relaxed);
                        self.conditions[1 - side].signal();
                    }
                    while count.load(Relaxed) <= sent && sent != END {
                        self.conditions[side].wait(&mutex);
                    }
                    received = count.load(Relaxed);
                });
                received
            }),
        }
    }
}

fn ask(exchange: &Exchange<'_>) -> u64 {
    let (begun, mut trips) = (Instant::now(), 0);
    while trips % 64 != 0 || begun.elapsed() < RUN {
        assert_eq!(exchange(2 * trips + 1), 2 * trips + 2);
        trips += 1;
    }
    let nanos = begun.elapsed().as_nanos() as u64 / trips;
    exchange(END);
    nanos
}

fn answer(exchange: &Exchange<'_>) {
    let mut received = exchange(0);
    while received != END {
        received = exchange(received + 1);
    }
}

/// The microseconds of a round trip, with the processes on the first `cores` cores, or on any.
fn round_trip(way: Way, pairs: usize, cores: Option<usize>) -> f64 {
    let shared: Vec<_> = (0..pairs).map(|_| Pair::new()).collect();
    let peers = start(2 * pairs, |index, link| {
        cores.inspect(|cores| pin(index % cores));
        let exchange = shared[index / 2].open(way, index % 2);
        link.pause(0);
        if index % 2 == 0 { link.send(ask(&exchange)) } else { answer(&exchange) }
    });
    let rate: f64 = peers.iter().step_by(2).map(|peer| 1000.0 / peer.receive() as f64).sum();
    peers.into_iter().for_each(Peer::join);
    pairs as f64 / rate
}

/// The microseconds of CPU time that a process spends in a second of waiting.
fn idle(way: Way) -> f64 {
    const WAIT: Duration = Duration::from_millis(400);
    let pair = Pair::new();
    let waiter = start(1, |_, link| {
        let exchange = pair.open(way, 1);
        link.pause(0);
        exchange(0);
    });
    let clock = ClockId::pid_cpu_clock_id(waiter[0].pid).unwrap();
    thread::sleep(WAIT / 8);
    let before = now(clock);
    thread::sleep(WAIT);
    (now(clock) - before) as f64 / 1000.0 / WAIT.as_secs_f64()
}

pub fn round_trips(report: &mut Report) {
    let crowd = 2 * thread::available_parallelism().map_or(1, usize::from);
    let settings = [
        ("between two cores", 1, Some(2), [5.0, NO_AIM]),
        ("on one core", 1, Some(1), [1.0, 1.5]),
        ("with four processes to a core", crowd, None, [1.0, 1.5]),
    ];
    let mut columns = Vec::new();
    for (setting, pairs, cores, mut bounds) in settings {
        let results = report.interleave(1, &WAYS, |way| [round_trip(way, pairs, cores)]);
        let pthread = &results[2][0];
        if cores == Some(2) {
            // The aim is a round trip of one microsecond.
            bounds[1] = pthread.median().max(bounds[0]);
        }
        for (objects, [ours]) in ["condition variables", "values"].into_iter().zip(&results) {
            let work = format!("A round trip through two {objects} {setting}");
            report.target(&work, ours, (PTHREAD, pthread), bounds);
        }
        columns.push(results);
    }
    let briefly = Report { rounds: report.rounds.min(3), brief: true, targets: Vec::new() };
    columns.push(briefly.interleave(1, &WAYS, |way| [idle(way)]));
    let headings = [
        "Through",
        "µs between two cores",
        "µs on one core",
        "µs with four processes to a core",
        "µs of CPU per idle second",
    ];
    let rows = (0..WAYS.len()).map(|n| row(NAMES[n], columns.iter().map(|column| &column[n][0])));
    table("A round trip between processes", &headings, rows);
}
