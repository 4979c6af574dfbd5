//! Threads that time steps on chosen cores.

use super::Steps;
use crate::cores::THIS_THREAD;
use crate::report::Scheduling;
use crate::sys::procfs::Status;
use deltalock::internal::{Schedule, set_affinity};
use hdrhistogram::Histogram;
use nix::errno::Errno;
use nix::sys::mman::{MlockAllFlags, mlockall};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};
use std::{io, thread};

/// How long a probe waits for the other probe of its pair, which a busy core may keep from starting.
const RENDEZVOUS: Duration = Duration::from_millis(50);
/// The position of `CAP_SYS_NICE` in a capability mask.
const CAP_SYS_NICE: u32 = 23;

/// The step times of one short run of probing, and the scheduling that the kernel allowed for it.
pub struct Burst {
    pub steps: Steps,
    pub scheduling: Scheduling,
}

/// A word with a pair of cache lines to itself, since adjacent lines are prefetched together.
#[derive(Default)]
#[repr(align(128))]
struct Register(AtomicU64);

/// Pairs each core with the next, and the last with the first. A single core makes a group by itself.
pub fn pairs(cores: &[usize]) -> Vec<Vec<usize>> {
    if cores.len() <= 2 {
        return vec![cores.to_vec()];
    }
    cores.iter().zip(cores.iter().cycle().skip(1)).map(|(&a, &b)| vec![a, b]).collect()
}

/// Runs a probe on each of these cores for `length`. Each spends half of that on a word of its own,
/// and half on a word that they share.
pub fn burst(cores: &[usize], priority: u8, length: Duration) -> io::Result<Burst> {
    let (common, absent) = (Register::default(), AtomicUsize::new(cores.len()));
    let probe = |core| {
        let scheduling = prepare(core, priority);
        // Relaxed: the count only makes the probes start together, and guards no data.
        absent.fetch_sub(1, Relaxed);
        let arrived = Instant::now();
        while absent.load(Relaxed) != 0 && arrived.elapsed() < RENDEZVOUS {
            thread::sleep(Duration::from_micros(50));
        }
        let mut steps = Steps::default();
        time_steps(&Register::default(), length / 2, &mut steps);
        time_steps(&common, length / 2, &mut steps);
        Burst { steps, scheduling }
    };
    thread::scope(|scope| {
        let spawn = |&core| {
            thread::Builder::new().name("probe".into()).spawn_scoped(scope, move || probe(core))
        };
        let probes = cores.iter().map(spawn).collect::<io::Result<Vec<_>>>()?;
        let mut total = Burst::empty();
        for probe in probes {
            total.add(probe.join().map_err(|_| io::Error::other("a probe panicked"))?);
        }
        Ok(total)
    })
}

impl Burst {
    pub fn empty() -> Self {
        let scheduling = Scheduling { realtime: true, memory_locked: true, degraded: None };
        Self { steps: Steps::default(), scheduling }
    }

    /// Adds another burst's steps to this one's, and keeps the worse scheduling of the two.
    pub fn add(&mut self, other: Self) {
        self.steps.add(&other.steps);
        self.scheduling.realtime &= other.scheduling.realtime;
        self.scheduling.memory_locked &= other.scheduling.memory_locked;
        self.scheduling.degraded = self.scheduling.degraded.take().or(other.scheduling.degraded);
    }
}

/// Moves this thread to the core, locks memory and asks for `SCHED_FIFO`, so that as little as
/// possible disturbs it. Returns what the kernel allowed.
fn prepare(core: usize, priority: u8) -> Scheduling {
    // Pages are locked as they are touched, so unused stack and arenas take no memory. Locking
    // future mappings would make allocation fail at the limit.
    let locked =
        mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT));
    let pinned = set_affinity(THIS_THREAD, &[core]);
    let realtime = Schedule::fifo(priority).apply(THIS_THREAD);
    let reasons = [
        realtime.err().map(realtime_denied),
        pinned.err().map(|errno| {
            format!("a probe cannot run on core {core} ({errno}); check --cpus and the cpuset")
        }),
        locked.err().map(|errno| format!("memory cannot be locked ({errno}); grant CAP_IPC_LOCK")),
    ];
    let reasons = reasons.into_iter().flatten().collect::<Vec<_>>();
    Scheduling {
        realtime: realtime.is_ok(),
        memory_locked: locked.is_ok(),
        degraded: (!reasons.is_empty()).then(|| reasons.join(". Also, ")),
    }
}

/// Why the kernel refused `SCHED_FIFO` to this process, and the remedy.
pub fn realtime_denied(errno: Errno) -> String {
    let capabilities =
        Status::own().and_then(|status| u64::from_str_radix(status.field("CapEff:")?, 16).ok());
    let users = std::fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
    let why = if errno != Errno::EPERM {
        &format!("{errno}; check the seccomp policy")
    } else if capabilities.is_none_or(|mask| mask >> CAP_SYS_NICE & 1 == 0) {
        "this process lacks CAP_SYS_NICE; grant it, as deltalock.service does"
    } else if !users.is_empty() && !users.split_whitespace().eq(["0", "0", "4294967295"]) {
        "CAP_SYS_NICE does not count in a user namespace; run on the host"
    } else {
        "the cgroup has no real-time budget, or a security policy forbids it; raise its \
         cpu.rt_runtime_us, or turn off the cpu controller for it"
    };
    format!("SCHED_FIFO is denied: {why}")
}

/// A step is what a timed write does: a load, a compare-and-swap and a reading of the clock. Each is
/// timed from the end of the last, so that no stall falls between two.
fn time_steps(register: &Register, length: Duration, steps: &mut Steps) {
    let (mut alone, mut contended) = (Tally::new(), Tally::new());
    let mut left_there = register.0.load(SeqCst);
    let mut last = Instant::now();
    let end = last + length;
    while last < end {
        // The strongest ordering, as in the timed register.
        let seen = register.0.load(SeqCst);
        let swapped = register.0.compare_exchange(seen, seen + 1, SeqCst, SeqCst);
        let now = Instant::now();
        let (tally, histogram) = if swapped == Ok(left_there) {
            (&mut alone, &mut steps.alone)
        } else {
            (&mut contended, &mut steps.contended)
        };
        left_there = swapped.map_or_else(|found| found, |_| seen + 1);
        let nanos = (now - last).as_nanos() as u64;
        last = now;
        if !tally.count(nanos) {
            // Recording may allocate, and that time must not count towards the next step.
            let _ = histogram.record(nanos);
            last = Instant::now();
        }
    }
    alone.move_to(&mut steps.alone);
    contended.move_to(&mut steps.contended);
}

/// How many steps took each number of nanoseconds. Short steps are counted here, because recording
/// one in a histogram would take longer than the step itself.
struct Tally([u32; 2048]);

impl Tally {
    fn new() -> Self {
        Self([0; _])
    }

    /// False if the step is too long to count here.
    fn count(&mut self, nanos: u64) -> bool {
        self.0.get_mut(nanos as usize).map(|count| *count += 1).is_some()
    }

    fn move_to(self, histogram: &mut Histogram<u64>) {
        for (nanos, count) in (0..).zip(self.0).filter(|&(_, count)| count != 0) {
            let _ = histogram.record_n(nanos, count.into());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::pairs;

    #[test]
    fn every_core_is_probed_and_has_a_partner_if_there_is_one() {
        assert_eq!(pairs(&[3]), [[3]]);
        assert_eq!(pairs(&[0, 1]), [[0, 1]]);
        assert_eq!(pairs(&[1, 4, 5]), [[1, 4], [4, 5], [5, 1]]);
    }
}
