//! What a run saw, for people and as JSON.

use super::Plan;
use super::arena::Arena;
use super::witness::{Room, Witness};
use crate::args::AlgorithmName;
use crate::failure::Failure;
use deltalock::internal::ObjectInfo;
use deltalock_layout::Word;
use indicatif::HumanCount as Count;
use serde_json::{Map, Value, json};
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// What a worker was when it was killed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Holder,
    Waiter,
    Resident,
    Revoker,
    Leader,
    Candidate,
    /// Starting up, or between entries.
    Bystander,
}

impl Role {
    pub const TARGETS: [Self; 6] =
        [Self::Holder, Self::Leader, Self::Resident, Self::Waiter, Self::Revoker, Self::Candidate];
    const NAMES: [&str; 7] =
        ["holder", "waiter", "resident", "revoker", "leader", "candidate", "bystander"];
}

/// Kills by role.
#[derive(Clone, Copy, Default)]
pub struct Kills([u64; Role::NAMES.len()]);

impl Kills {
    pub fn count(&mut self, role: Role) {
        self.0[role as usize] += 1;
    }

    pub fn total(self) -> u64 {
        self.0.iter().sum()
    }

    fn by_role(self) -> impl Iterator<Item = (&'static str, u64)> {
        Role::NAMES.into_iter().zip(self.0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Complete,
    Hung,
    /// By this signal.
    Interrupted(u8),
}

pub struct Report {
    algorithm: AlgorithmName,
    processes: usize,
    delta: Duration,
    elapsed: Duration,
    ending: Ending,
    /// The lock's own counters. They tell the paths apart, and take no part in the verdict.
    lock: ObjectInfo,
    entries: u64,
    terms: u64,
    kills: Kills,
    recoveries: u64,
    takeovers: u64,
    deaths_inside: u64,
    overlaps: u64,
    lost_updates: u64,
    stale_tokens: u64,
    missed_deaths: u64,
    false_deaths: u64,
}

impl Report {
    /// The workers must have ended.
    pub fn gather(
        plan: &Plan,
        arena: &Arena,
        witness: Witness,
        kills: Kills,
        ending: Ending,
        elapsed: Duration,
    ) -> Result<Self, Failure> {
        let (lock, office) = (witness.lock(), witness.office());
        let both = |word: fn(&Room) -> &Word| {
            word(lock.room).load(Relaxed) + word(office.room).load(Relaxed)
        };
        let mut report = Self {
            algorithm: plan.algorithm,
            processes: plan.processes,
            delta: arena.delta,
            elapsed,
            ending,
            lock: arena.lock_info()?,
            entries: lock.visits(),
            terms: office.visits(),
            kills,
            recoveries: lock.room.recoveries.load(Relaxed),
            takeovers: office.room.recoveries.load(Relaxed),
            deaths_inside: both(|room| &room.deaths_inside),
            overlaps: both(|room| &room.overlaps),
            lost_updates: lock.lost_updates() + office.lost_updates(),
            stale_tokens: both(|room| &room.stale_tokens),
            missed_deaths: both(|room| &room.missed_deaths),
            false_deaths: 0,
        };
        if plan.algorithm.assumes_delta() {
            // Two can be in the lock and yet miss each other in the witness. Tokens and reports of
            // death go wrong in no other way.
            report.overlaps = report.overlaps.max(report.stale_tokens).max(report.missed_deaths);
        } else if ending == Ending::Complete {
            report.false_deaths = both(|room| &room.recoveries).saturating_sub(kills.total());
        }
        Ok(report)
    }

    fn faults(&self) -> [(u64, &'static str); 5] {
        [
            (self.overlaps, "overlap"),
            (self.lost_updates, "lost update"),
            (self.stale_tokens, "stale token"),
            (self.missed_deaths, "missed death"),
            (self.false_deaths, "false death"),
        ]
    }

    fn failed(&self) -> bool {
        self.ending == Ending::Hung || self.faults().iter().any(|&(count, _)| count != 0)
    }

    pub fn status(&self) -> u8 {
        match self.ending {
            Ending::Interrupted(signal) if !self.failed() => 128 + signal,
            _ => self.failed().into(),
        }
    }

    /// Entries on paths α and β. The lock also counts entries that a kill kept from the witness.
    fn paths(&self) -> (u64, u64) {
        let alpha = self.lock.fast_entries.min(self.entries);
        (alpha, self.entries - alpha)
    }

    pub fn json(&self) -> Value {
        let roles = self.kills.by_role().map(|(role, count)| (role.to_owned(), count.into()));
        json!({
            "ok": !self.failed(),
            "algorithm": self.algorithm.to_string(),
            "processes": self.processes,
            "delta_ns": self.delta.as_nanos() as u64,
            "seconds": self.elapsed.as_secs_f64(),
            "entries": self.entries,
            "alpha_entries": self.paths().0,
            "beta_entries": self.paths().1,
            "revocations": self.lock.revocations,
            "barriers": self.lock.barriers,
            "terms": self.terms,
            "kills": self.kills.total(),
            "kills_by_role": roles.collect::<Map<_, _>>(),
            "recoveries": self.recoveries,
            "takeovers": self.takeovers,
            "deaths_inside": self.deaths_inside,
            "overlaps": self.overlaps,
            "lost_updates": self.lost_updates,
            "stale_tokens": self.stale_tokens,
            "missed_deaths": self.missed_deaths,
            "false_deaths": self.false_deaths,
            "hung": self.ending == Ending::Hung,
            "interrupted": matches!(self.ending, Ending::Interrupted(_)),
        })
    }

    fn verdict(&self) -> &'static str {
        match self.ending {
            Ending::Hung => "FAILED: the workers stopped making progress.",
            _ if self.failed() && self.algorithm.assumes_delta() => {
                "FAILED: a step took longer than Δ, and this algorithm then lets two in."
            }
            _ if self.failed() => "FAILED: this must never happen. Please report it.",
            Ending::Interrupted(_) => "Interrupted, with no fault so far.",
            Ending::Complete if self.entries == 0 => "Nobody got in: run longer, or shorten Δ.",
            Ending::Complete if self.algorithm.assumes_delta() => {
                "No overlap this time, but one step longer than Δ can cause one."
            }
            Ending::Complete => "OK: never two holders, and every death inside was reported.",
        }
    }
}

/// The counts that are not 0, as in "1 holder, 2 waiters".
fn list(counts: impl IntoIterator<Item = (u64, &'static str)>) -> String {
    let phrase = |(n, noun)| format!("{} {noun}{}", Count(n), if n == 1 { "" } else { "s" });
    counts.into_iter().filter(|&(n, _)| n != 0).map(phrase).collect::<Vec<_>>().join(", ")
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |label: &str, count: u64, note: &str| {
            let line = format!("\n  {label:<14}{:>13}  {note}", Count(count).to_string());
            f.write_str(line.trim_end())
        };
        row("entries", self.entries, &format!("in {:.1} s", self.elapsed.as_secs_f64()))?;
        if self.algorithm == AlgorithmName::Resident {
            row("  path α", self.paths().0, "the fast path: plain loads and stores")?;
            row("  path β", self.paths().1, "the path that anybody can take")?;
            let barriers = format!("of the fast path, with {} barriers", Count(self.lock.barriers));
            row("revocations", self.lock.revocations, &barriers)?;
        }
        row("terms", self.terms, "served by elected leaders")?;
        row("kills", self.kills.total(), &list(self.kills.by_role().map(|(role, n)| (n, role))))?;
        row("recoveries", self.recoveries, "holders told that the last one died")?;
        row("takeovers", self.takeovers, "leaders told that the last one died")?;
        let [overlaps, lost, others @ ..] = self.faults();
        row("overlaps", overlaps.0, "")?;
        row("lost updates", lost.0, "")?;
        row("other faults", others.iter().map(|(count, _)| count).sum(), &list(others))?;
        write!(f, "\n\n{}", self.verdict())
    }
}
