//! Starting, killing and replacing the workers.

use crate::log::{self, Log};
use crate::worker::{self, Fault, MESSAGE_SIZE, QUEUE};
use deltalock::{Queue, Segment};
use deltalock_tests::{DEADLINE, Peer};
use nix::sys::signal::Signal;
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// It is small, so that both senders and receivers often have to wait.
const CAPACITY: usize = 8;

#[derive(Clone, Debug)]
pub enum Program {
    Rust(Option<Fault>),
    Other(PathBuf),
}

struct Worker<'a> {
    program: &'a Program,
    is_sender: bool,
    peer: Peer,
    log: PathBuf,
    started: Instant,
    /// How long it took to write its first record, once it has.
    start_up: Option<Duration>,
}

impl Worker<'_> {
    /// Whether it has worked for as long as it took to start. So a language that starts slowly is killed
    /// less often, and still spends half of its time on the queue.
    fn is_due(&mut self) -> bool {
        let age = self.started.elapsed();
        if self.start_up.is_none() && fs::metadata(&self.log).unwrap().len() > 0 {
            self.start_up = Some(age);
        }
        if self.start_up.is_none() {
            let status = self.status(WaitPidFlag::WNOHANG);
            assert!(
                status == WaitStatus::StillAlive && age < DEADLINE,
                "{}: {status:?}",
                self.name()
            );
        }
        self.start_up.is_some_and(|start_up| age > start_up * 2)
    }

    /// How it has ended. This leaves it unreaped.
    fn status(&self, flags: WaitPidFlag) -> WaitStatus {
        waitid(Id::Pid(self.peer.pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT | flags).unwrap()
    }

    fn name(&self) -> String {
        let program = match self.program {
            Program::Rust(_) => "rust".into(),
            Program::Other(path) => path.file_name().unwrap().to_string_lossy(),
        };
        format!("{program} {}", if self.is_sender { "senders" } else { "receivers" })
    }

    fn into_log(self) -> Log {
        let status = self.status(WaitPidFlag::empty());
        let was_killed = matches!(status, WaitStatus::Signaled(_, Signal::SIGKILL, _));
        assert!(was_killed, "one of the {} ended by itself: {status:?}", self.name());
        let records = log::read(&self.log);
        fs::remove_file(&self.log).unwrap();
        Log { pid: self.peer.id(), is_sender: self.is_sender, records }
    }
}

/// One sender and one receiver of each program, on a queue that lasts through all rounds.
pub struct Pool<'a> {
    path: &'a str,
    programs: &'a [Program],
    queue: Queue,
    random: fastrand::Rng,
    started: usize,
    kills: BTreeMap<String, usize>,
}

impl<'a> Pool<'a> {
    pub fn new(path: &'a str, programs: &'a [Program]) -> Self {
        let queue = Segment::open(path).unwrap().queue(QUEUE, CAPACITY, MESSAGE_SIZE).unwrap();
        let random = fastrand::Rng::with_seed(1);
        Self { path, programs, queue, random, started: 0, kills: BTreeMap::new() }
    }

    /// How many of each kind of worker have been killed at work.
    pub fn kills(&self) -> String {
        Vec::from_iter(self.kills.iter().map(|(name, kills)| format!("{kills} {name}"))).join(", ")
    }

    /// Kills workers `kills` times, lets the receivers empty the queue, and gives everybody's log.
    /// Nobody is reaped before the end, so no pid is used twice within a round.
    pub fn round(&mut self, kills: usize) -> Vec<Log> {
        let roles = self.programs.iter().flat_map(|program| [(program, true), (program, false)]);
        let mut living = Vec::from_iter(roles.map(|(program, role)| self.start(program, role)));
        let mut dead = Vec::new();
        while dead.len() < kills {
            sleep(Duration::from_micros(self.random.u64(..1000)));
            for worker in &mut living {
                if worker.is_due() && self.random.bool() {
                    worker.peer.signal(Signal::SIGKILL);
                    *self.kills.entry(worker.name()).or_default() += 1;
                    let replacement = self.start(worker.program, worker.is_sender);
                    dead.push(std::mem::replace(worker, replacement));
                }
            }
        }

        let (senders, receivers): (Vec<_>, Vec<_>) =
            living.into_iter().partition(|it| it.is_sender);
        senders.iter().for_each(|sender| sender.peer.signal(Signal::SIGKILL));
        let mut logs = Vec::from_iter(dead.into_iter().chain(senders).map(Worker::into_log));
        assert!(self.queue.join_timeout(DEADLINE).unwrap(), "a message is stuck");
        receivers.iter().for_each(|receiver| receiver.peer.signal(Signal::SIGKILL));
        logs.extend(receivers.into_iter().map(Worker::into_log));

        let room = Vec::from_iter(std::iter::from_fn(|| self.queue.try_reserve(0).unwrap()));
        assert_eq!(room.len(), CAPACITY, "room has leaked");
        logs
    }

    fn start(&mut self, program: &'a Program, is_sender: bool) -> Worker<'a> {
        self.started += 1;
        let log = PathBuf::from(format!("{}.log-{}", self.path, self.started));
        File::create(&log).unwrap();
        let peer = Peer::fork(|_| match program {
            Program::Rust(fault) => worker::run(self.path, is_sender, &log, *fault).unwrap(),
            Program::Other(path) => {
                let role = if is_sender { "send" } else { "receive" };
                panic!("{}", Command::new(path).args([self.path, role]).arg(&log).exec());
            }
        });
        Worker { program, is_sender, peer, log, started: Instant::now(), start_up: None }
    }
}
