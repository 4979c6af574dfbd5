//! Running a victim one step at a time, and choosing where it dies.

use crate::witness::Witness;
use deltalock_tests::{DEADLINE, Peer};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::ptrace::{self, Options};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, setpgid};
use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::Instant;

/// What counts as a step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grain {
    /// An instruction that changes the segment or the witness. Those between leave survivors
    /// nothing new to find.
    Change,
    Instruction,
    /// The start or the end of a system call.
    SystemCall,
}

/// A place to die. Changes are named rather than numbered, so that one more turn of a timed loop in
/// some run makes no later step be skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// If the victim's part opens the segment, changes are counted anew after each read of a file.
    Change {
        reads: u64,
        offset: usize,
        nth: usize,
    },
    Witness {
        state: u64,
    },
    Count(usize),
    End,
}

/// Later changes of the same word are the turns of a loop that waits.
const MOST_CHANGES: usize = 6;

const SELF: Pid = Pid::from_raw(0);

/// Where each victim of a scene died. A place has several names if survivors changed words meanwhile.
pub type History = RefCell<Vec<Vec<Step>>>;

/// A process whose threads run only when they are stepped.
pub struct Victim<'a> {
    /// `None` once it has been killed.
    peer: Option<Peer>,
    grain: Grain,
    history: &'a History,
    tried: HashSet<Step>,
    witness: &'a Witness,
    path: &'a str,
    file: Option<File>,
    /// The segment as last seen, and room to read it again.
    images: [Vec<u8>; 2],
    changes: HashMap<(u64, usize), usize>,
    /// If its part opens the segment, how many reads it had made when it mapped that.
    reads_before: Option<u64>,
    count: usize,
    stopped: Vec<(Pid, Option<Signal>)>,
    news: SignalFd,
    /// Where the tracer may run when it is not stepping.
    cpus: CpuSet,
}

impl<'a> Victim<'a> {
    /// Takes hold of every thread of a child. The caller's other threads must block SIGCHLD.
    pub fn seize(
        peer: Peer,
        grain: Grain,
        history: &'a History,
        witness: &'a Witness,
        path: &'a str,
    ) -> Self {
        let news = SigSet::from(Signal::SIGCHLD);
        news.thread_block().unwrap();
        // In a group of its own, its threads can be waited for apart from the other children.
        setpgid(peer.pid, peer.pid).unwrap();
        let options = Options::PTRACE_O_TRACECLONE
            | Options::PTRACE_O_TRACESYSGOOD
            | Options::PTRACE_O_EXITKILL;
        for thread in threads(peer.pid) {
            ptrace::seize(thread, options).unwrap();
        }
        Self {
            peer: Some(peer),
            grain,
            history,
            tried: history.borrow().iter().flatten().copied().collect(),
            witness,
            path,
            file: None,
            images: Default::default(),
            changes: HashMap::new(),
            reads_before: None,
            count: 0,
            stopped: Vec::new(),
            news: SignalFd::with_flags(&news, SfdFlags::SFD_NONBLOCK).unwrap(),
            cpus: sched_getaffinity(SELF).unwrap(),
        }
    }

    /// Runs the victim to its death: at a new step, or else at the end of its part.
    pub fn run(&mut self) {
        self.run_until(|_| false);
    }

    /// Whether it has not been killed yet.
    pub fn is_alive(&self) -> bool {
        self.peer.is_some()
    }

    /// As [`run`](Self::run), but returns early if the victim is asleep and `there` says so.
    pub fn run_until(&mut self, there: impl Fn(Pid) -> bool) {
        let Some(pid) = self.peer.as_ref().map(|peer| peer.pid) else { return };
        if !self.witness.has_started() {
            self.start(pid);
        }
        let start = Instant::now();
        loop {
            let mut steps = self.last_step();
            steps.retain(|step| !self.tried.contains(step));
            if !steps.is_empty() {
                self.history.borrow_mut().push(steps);
                return self.kill();
            }
            for (thread, signal) in self.stopped.drain(..) {
                let resume =
                    if self.grain == Grain::SystemCall { ptrace::syscall } else { ptrace::step };
                resume(thread, signal).unwrap();
            }
            while !self.await_stop(pid) {
                assert!(start.elapsed() < DEADLINE, "the victim hangs");
                if is_asleep(pid) && there(pid) {
                    return;
                }
            }
        }
    }

    fn start(&mut self, pid: Pid) {
        // Each step is two context switches, which are cheapest on one CPU.
        let mut here = CpuSet::new();
        here.set(sched_getcpu().unwrap()).unwrap();
        sched_setaffinity(SELF, &here).unwrap();
        for thread in threads(pid) {
            sched_setaffinity(thread, &here).unwrap();
            ptrace::interrupt(thread).unwrap();
            waitpid(thread, Some(WaitPidFlag::__WALL)).unwrap();
            self.stopped.push((thread, None));
        }
        self.changed_words();
        self.witness.start();
        self.peer.as_ref().unwrap().send(0);
        if self.grain == Grain::Change {
            self.skip_ahead(pid);
        }
    }

    /// Runs a victim that opens the segment by whole system calls, as far as no new step can lie.
    fn skip_ahead(&mut self, pid: Pid) {
        let advance = || {
            ptrace::syscall(pid, None).unwrap();
            waitpid(pid, None).unwrap();
        };
        // Until it has mapped the segment, no instruction of the victim can change it.
        let is_mapped =
            || fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().contains(self.path);
        while !is_mapped() {
            advance();
            self.reads_before = reads(pid);
        }
        // Earlier victims have died at each change before the last read that one of them got past.
        let passed = self.tried.iter().fold(0, |most, step| match step {
            Step::Change { reads, .. } => most.max(*reads),
            _ => most,
        });
        while self.reads() < passed {
            advance();
            self.changed_words();
        }
    }

    fn reads(&self) -> u64 {
        let since = |before| Some(reads(self.peer.as_ref()?.pid)? - before);
        self.reads_before.and_then(since).unwrap_or(0)
    }

    /// False if no thread stopped for a few milliseconds.
    fn await_stop(&mut self, pid: Pid) -> bool {
        loop {
            let flags = WaitPidFlag::__WALL | WaitPidFlag::WNOHANG;
            let stop = match waitpid(Pid::from_raw(-pid.as_raw()), Some(flags)).unwrap() {
                WaitStatus::Stopped(thread, Signal::SIGTRAP)
                | WaitStatus::PtraceEvent(thread, ..)
                | WaitStatus::PtraceSyscall(thread) => (thread, None),
                WaitStatus::Stopped(thread, signal) => (thread, Some(signal)),
                WaitStatus::Exited(thread, 0) if thread != pid => continue,
                WaitStatus::StillAlive => {
                    let mut fds = [PollFd::new(self.news.as_fd(), PollFlags::POLLIN)];
                    if poll(&mut fds, 5u8) == Ok(0) {
                        return false;
                    }
                    self.news.read_signal().unwrap();
                    continue;
                }
                status => {
                    std::mem::forget(self.peer.take());
                    panic!("the victim ended by itself: {status:?}");
                }
            };
            self.stopped.push(stop);
            return true;
        }
    }

    /// The names of the step that was just taken.
    fn last_step(&mut self) -> Vec<Step> {
        let mut steps = Vec::new();
        if self.witness.has_ended() {
            steps.push(Step::End);
        } else if self.grain == Grain::Change {
            for offset in self.changed_words() {
                let reads = self.reads();
                let nth = self.changes.entry((reads, offset)).or_default();
                *nth = MOST_CHANGES.min(*nth + 1);
                steps.push(Step::Change { reads, offset, nth: *nth });
            }
            steps.push(Step::Witness { state: self.witness.state() });
        } else if self.witness.has_begun() {
            self.count += 1;
            steps.push(Step::Count(self.count));
        }
        steps
    }

    /// The offsets of the segment's words that differ from the last look.
    fn changed_words(&mut self) -> Vec<usize> {
        let Some(file) = &self.file else {
            self.file = File::open(self.path).ok();
            self.images.fill(fs::read(self.path).unwrap_or_default());
            return Vec::new();
        };
        self.images.swap(0, 1);
        let [now, before] = &mut self.images;
        file.read_exact_at(now, 0).unwrap();
        if now == before {
            return Vec::new();
        }
        let differs = |at: usize, len: usize| now[at..at + len] != before[at..at + len];
        let blocks = (0..now.len()).step_by(128).filter(|&at| differs(at, 128));
        blocks.flat_map(|at| (at..at + 128).step_by(8)).filter(|&at| differs(at, 8)).collect()
    }

    fn kill(&mut self) {
        let Some(peer) = self.peer.take() else { return };
        sched_setaffinity(SELF, &self.cpus).unwrap();
        self.witness.condemn();
        peer.signal(Signal::SIGKILL);
        // The tracer must reap the other threads before the peer can reap the first.
        for thread in threads(peer.pid).into_iter().filter(|&thread| thread != peer.pid) {
            while waitpid(thread, Some(WaitPidFlag::__WALL)).is_ok() {}
        }
    }
}

impl Drop for Victim<'_> {
    fn drop(&mut self) {
        self.kill();
    }
}

fn threads(pid: Pid) -> Vec<Pid> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let id = |task: fs::DirEntry| task.file_name().to_str().unwrap().parse().unwrap();
    tasks.map(|task| Pid::from_raw(id(task.unwrap()))).collect()
}

/// How often a process has read from a file, if the kernel counts that.
fn reads(pid: Pid) -> Option<u64> {
    let counts = fs::read_to_string(format!("/proc/{pid}/io")).ok()?;
    counts.lines().find_map(|line| line.strip_prefix("syscr: ")?.parse().ok())
}

fn is_asleep(pid: Pid) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    stat.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with('S'))
}

/// Whether this host lets a process trace its child.
pub fn is_allowed() -> bool {
    let child = Peer::fork(|link| link.pause(0));
    ptrace::seize(child.pid, Options::empty()).is_ok()
}
