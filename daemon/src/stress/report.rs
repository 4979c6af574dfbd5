//! What a run saw, for people and as JSON.

use super::Plan;
use super::witness::{Section, Witness};
use crate::args::AlgorithmName;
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

/// The end of a run. The workers must have ended.
pub struct Report<'a> {
    pub plan: &'a Plan,
    pub witness: Witness,
    pub delta: Duration,
    pub elapsed: Duration,
    pub ending: Ending,
    pub kills: Kills,
    /// The lock's own counters. They tell the paths apart, and take no part in the verdict.
    pub lock: ObjectInfo,
}

impl Report<'_> {
    fn entries(&self) -> u64 {
        self.witness.lock().entries()
    }

    fn turns(&self) -> u64 {
        self.witness.header.turns.turns.load(Relaxed)
    }

    /// One of the witness's counts, for the lock and for the election.
    fn counts(&self, word: fn(&Section) -> &Word) -> [u64; 2] {
        [self.witness.lock(), self.witness.election()]
            .map(|group| word(group.section).load(Relaxed))
    }

    fn total(&self, word: fn(&Section) -> &Word) -> u64 {
        self.counts(word).iter().sum()
    }

    fn faults(&self) -> [(u64, &'static str); 9] {
        let (stale, missed) = (self.total(|s| &s.stale_tokens), self.total(|s| &s.missed_deaths));
        let (mut overlaps, mut false_deaths) = (self.total(|s| &s.overlaps), 0);
        if self.plan.algorithm.assumes_delta() {
            // Two can be in the lock and yet miss each other in the witness. Tokens and reports of
            // death go wrong in no other way.
            overlaps = overlaps.max(stale).max(missed);
        } else if self.ending == Ending::Complete {
            false_deaths = self.total(|s| &s.recoveries).saturating_sub(self.kills.total());
        }
        let lost = self.witness.lock().lost_updates() + self.witness.election().lost_updates();
        let [lost_messages, torn, repeated] = self.witness.mail().faults();
        [
            (overlaps, "overlap"),
            (lost, "lost update"),
            (stale, "stale token"),
            (missed, "missed death"),
            (false_deaths, "false death"),
            (self.witness.header.turns.bad_reads.load(Relaxed), "bad read"),
            (lost_messages, "lost message"),
            (torn, "torn message"),
            (repeated, "repeated message"),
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
        let alpha = self.lock.fast_entries.min(self.entries());
        (alpha, self.entries() - alpha)
    }

    pub fn json(&self) -> Value {
        let roles = self.kills.by_role().map(|(role, count)| (role.to_owned(), count.into()));
        let [recoveries, takeovers] = self.counts(|s| &s.recoveries);
        let [
            overlaps,
            lost_updates,
            stale_tokens,
            missed_deaths,
            false_deaths,
            bad_reads,
            lost_messages,
            torn_messages,
            repeated_messages,
        ] = self.faults().map(|(count, _)| count);
        let mail = self.witness.mail().counts;
        json!({
            "ok": !self.failed(),
            "algorithm": self.plan.algorithm.to_string(),
            "processes": self.plan.processes,
            "delta_ns": self.delta.as_nanos() as u64,
            "seconds": self.elapsed.as_secs_f64(),
            "entries": self.entries(),
            "alpha_entries": self.paths().0,
            "beta_entries": self.paths().1,
            "revocations": self.lock.revocations,
            "barriers": self.lock.barriers,
            "terms": self.witness.election().entries(),
            "turns": self.turns(),
            "messages": mail.received.load(Relaxed),
            "redeliveries": mail.redelivered.load(Relaxed),
            "kills": self.kills.total(),
            "kills_by_role": roles.collect::<Map<_, _>>(),
            "recoveries": recoveries,
            "takeovers": takeovers,
            "deaths_inside": self.total(|s| &s.deaths_inside),
            "overlaps": overlaps,
            "lost_updates": lost_updates,
            "stale_tokens": stale_tokens,
            "missed_deaths": missed_deaths,
            "false_deaths": false_deaths,
            "bad_reads": bad_reads,
            "lost_messages": lost_messages,
            "torn_messages": torn_messages,
            "repeated_messages": repeated_messages,
            "hung": self.ending == Ending::Hung,
            "interrupted": matches!(self.ending, Ending::Interrupted(_)),
        })
    }

    fn verdict(&self) -> &'static str {
        match self.ending {
            Ending::Hung => "FAILED: the workers stopped making progress.",
            _ if self.failed() && self.plan.algorithm.assumes_delta() => {
                "FAILED: a step took longer than Δ, and this algorithm then lets two in."
            }
            _ if self.failed() => "FAILED: this must never happen. Please report it.",
            Ending::Interrupted(_) => "Interrupted, with no fault so far.",
            Ending::Complete if self.entries() == 0 => "Nobody got in: run longer, or shorten Δ.",
            Ending::Complete if self.plan.algorithm.assumes_delta() => {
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

impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |label: &str, count: u64, note: &str| {
            let line = format!("\n  {label:<14}{:>13}  {note}", Count(count).to_string());
            f.write_str(line.trim_end())
        };
        row("entries", self.entries(), &format!("in {:.1} s", self.elapsed.as_secs_f64()))?;
        if self.plan.algorithm == AlgorithmName::Resident {
            row("  path α", self.paths().0, "the fast path: plain loads and stores")?;
            row("  path β", self.paths().1, "the path that anybody can take")?;
            let barriers = format!("of the fast path, with {} barriers", Count(self.lock.barriers));
            row("revocations", self.lock.revocations, &barriers)?;
        }
        row("terms", self.witness.election().entries(), "served by elected leaders")?;
        row("turns", self.turns(), "passed on through a condition variable and a value")?;
        let mail = self.witness.mail().counts;
        let redelivered = Count(mail.redelivered.load(Relaxed));
        let note = format!("through a queue, with {redelivered} redelivered after a death");
        row("messages", mail.received.load(Relaxed), &note)?;
        row("kills", self.kills.total(), &list(self.kills.by_role().map(|(role, n)| (n, role))))?;
        let [recoveries, takeovers] = self.counts(|s| &s.recoveries);
        row("recoveries", recoveries, "holders told that the last one died")?;
        row("takeovers", takeovers, "leaders told that the last one died")?;
        let [overlaps, lost, others @ ..] = self.faults();
        row("overlaps", overlaps.0, "")?;
        row("lost updates", lost.0, "")?;
        row("other faults", others.iter().map(|(count, _)| count).sum(), &list(others))?;
        write!(f, "\n\n{}", self.verdict())
    }
}
