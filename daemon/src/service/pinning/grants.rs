//! Deciding on requests, and watching over what has been granted.

use super::budget::Budget;
use super::children::Children;
use super::grant::Grant;
use super::ledger::Ledger;
use super::task::Task;
use super::{Refusal, Settings};
use crate::cores::Cores;
use crate::report::{GrantedThread, Pinning};
use nix::errno::Errno;
use std::time::{Duration, Instant};
use tracing::{info, warn};

const DEFAULT_PRIORITY: u8 = 10;
/// Each grant keeps a descriptor open, and a process may have only 1024 by default.
const MOST_GRANTS: usize = 256;
const CHECK: Duration = Duration::from_millis(100);

pub struct Grants {
    settings: Settings,
    cores: Cores,
    held: Vec<Grant>,
    ledger: Ledger,
    budget: Budget,
    children: Children,
    checked: Instant,
}

impl Grants {
    /// Takes over the grants of a daemon that was killed, as far as these settings allow them.
    pub fn new(settings: Settings, cores: Cores, mut ledger: Ledger) -> Self {
        let mut held = Vec::new();
        for grant in ledger.inherited.drain(..).filter_map(Grant::adopt) {
            if cores.0.contains(&grant.terms.core) && grant.terms.priority <= settings.max_priority
            {
                info!("adopted {grant}");
                held.push(grant);
            } else {
                grant.undo();
                info!("ended {grant}: it is no longer allowed");
            }
        }
        let budget = Budget::new(settings.max_share, settings.share_window);
        let (children, checked) = (Children::default(), Instant::now());
        let mut grants = Self { settings, cores, held, ledger, budget, children, checked };
        grants.record();
        grants
    }

    pub fn report(&self) -> Pinning {
        let grants = self.held.iter().map(|Grant { terms, .. }| GrantedThread {
            pid: terms.pid,
            tid: terms.tid,
            core: terms.core,
            priority: terms.priority,
        });
        let (cores, max_priority) = (self.cores.0.clone(), self.settings.max_priority);
        Pinning { cores, max_priority, grants: grants.collect(), unlisted_grants: 0 }
    }

    pub fn due(&self) -> Option<Instant> {
        let pause = CHECK.min(self.settings.share_window / 2);
        (!self.held.is_empty()).then(|| self.checked + pause)
    }

    /// Gives the thread a core and a priority, and returns them.
    pub fn grant(
        &mut self,
        task: Task,
        core: Option<usize>,
        priority: Option<u32>,
        now: Instant,
    ) -> Result<(usize, u8), Refusal> {
        let (cores, priority) = (self.candidates(core)?, self.priority(priority)?);
        self.admit(&task, now)?;
        let kernel = |errno| match errno {
            Errno::EBUSY => "the thread runs under SCHED_DEADLINE; leave that first".into(),
            Errno::EPERM => {
                "the kernel denies this thread SCHED_FIFO; give its cgroup a real-time \
                             budget (cpu.rt_runtime_us), and the daemon CAP_SYS_NICE"
                    .into()
            }
            _ => format!("the kernel would not change the thread: {errno}"),
        };
        let mut grant = Grant::plan(task, cores[0], priority).map_err(kernel)?;
        for &core in &cores {
            grant.terms.core = core;
            // The ledger is written before the thread is changed. If the daemon is killed in between, its
            // successor then still knows of every grant.
            let all = self.held.iter().chain([&grant]).map(|grant| &grant.terms);
            self.ledger
                .write(all)
                .map_err(|error| format!("it cannot record the grant: {error}"))?;
            let Err(errno) = grant.apply() else {
                info!("granted {grant}");
                self.held.push(grant);
                return Ok((core, priority));
            };
            self.record();
            if errno != Errno::EINVAL {
                return Err(kernel(errno));
            }
        }
        let mut cores = Cores(cores);
        cores.0.sort_unstable();
        Err(format!("the caller's cpuset has none of the cores {cores}, or they are offline"))
    }

    /// The cores to try, those with the fewest grants first.
    fn candidates(&self, asked: Option<usize>) -> Result<Vec<usize>, Refusal> {
        let mut cores = self.cores.0.clone();
        match asked {
            _ if cores.is_empty() => Err("it grants no cores; start it with --cpus LIST".into()),
            Some(core) if cores.contains(&core) => Ok(vec![core]),
            Some(core) => {
                Err(format!("core {core} is not among its --cpus; ask for {}", self.cores))
            }
            None => {
                let load =
                    |&core: &usize| self.held.iter().filter(|g| g.terms.core == core).count();
                cores.sort_by_cached_key(load);
                Ok(cores)
            }
        }
    }

    fn priority(&self, asked: Option<u32>) -> Result<u8, Refusal> {
        let most = self.settings.max_priority;
        let Some(asked) = asked else { return Ok(DEFAULT_PRIORITY.min(most)) };
        u8::try_from(asked).ok().filter(|asked| (1..=most).contains(asked)).ok_or_else(|| {
            format!("priority {asked} is out of range; ask for 1 to {most}, its --max-priority")
        })
    }

    fn admit(&self, task: &Task, now: Instant) -> Result<(), Refusal> {
        if let Some(grant) = self.held.iter().find(|grant| grant.terms.tid == task.tid) {
            Err(format!("the thread already has core {}; release that first", grant.terms.core))
        } else if let Some(left) = self.budget.barred_for(task.pid, now) {
            Err(format!("this process hogged a core; ask again in {} s", left.as_secs() + 1))
        } else if self.held.len() >= MOST_GRANTS {
            Err(format!("its limit of {MOST_GRANTS} grants is reached; release some"))
        } else {
            Ok(())
        }
    }

    pub fn release(&mut self, task: &Task, why: &str) {
        if let Some(index) = self.held.iter().position(|grant| grant.terms.tid == task.tid) {
            let grant = self.held.remove(index);
            grant.undo();
            self.record();
            info!("ended {grant}: {why}");
        }
    }

    pub fn release_all(mut self) {
        self.check(Instant::now());
        self.held.iter().for_each(Grant::undo);
        self.held.drain(..).for_each(|grant| info!("ended {grant}: the daemon is stopping"));
        self.record();
    }

    /// Ends the grants that are over or abused, and says whether any changed. A request is decided
    /// only after this, so no dead thread's id is still listed by then.
    pub fn check(&mut self, now: Instant) -> bool {
        let since = std::mem::replace(&mut self.checked, now);
        let mut ended = Vec::new();
        for mut grant in std::mem::take(&mut self.held) {
            match grant.take_usage() {
                Some(used) => {
                    self.budget.charge(grant.terms.core, grant.terms.pid, used, since);
                    self.held.push(grant);
                }
                None => ended.push(grant),
            }
        }
        for grant in &ended {
            let is_new = |next: &Grant| self.held.iter().all(|g| g.terms.tid != next.terms.tid);
            match grant.after_exec().filter(is_new) {
                Some(next) => self.held.push(next),
                None => info!("ended {grant}: the thread is gone"),
            }
        }
        // A thread may have started children just before it ended, and they still have its core.
        let bereaved = ended.iter().filter(|grant| grant.process().is_some());
        let parents: Vec<_> = self.held.iter().chain(bereaved).map(|grant| &grant.terms).collect();
        self.children.free(&parents);

        let (hogs, count) = (self.budget.hogs(now), self.held.len());
        let Settings { max_share, share_window, .. } = self.settings;
        self.held.retain(|grant| {
            let why = if hogs.contains(&grant.terms.pid) {
                &format!("the process hogged its core, of which grantees may use {max_share}% over {share_window:?}")
            } else if !grant.is_realtime() {
                "the thread's policy was changed"
            } else if !grant.is_on_core() {
                "the thread left its core"
            } else {
                return true;
            };
            grant.undo();
            warn!("took back {grant}: {why}");
            false
        });
        let changed = !ended.is_empty() || self.held.len() != count;
        if changed {
            self.record();
        }
        changed
    }

    /// Writes the ledger. If that fails, grants that have ended stay listed, which does no harm
    /// because the next daemon checks each entry against its thread.
    fn record(&mut self) {
        if let Err(error) = self.ledger.write(self.held.iter().map(|grant| &grant.terms)) {
            warn!("cannot record the grants: {error}");
        }
    }
}
