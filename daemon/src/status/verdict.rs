//! The verdicts, and the reasons that can be given for them.

use crate::output::escape;
use deltalock::Error;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Healthy,
    /// Everything works, but somebody should look.
    Degraded,
    /// Something does not work.
    Unhealthy,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Unhealthy => "unhealthy",
        }
    }
}

/// Every reason that can be given, worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Code {
    Unreadable,
    Replaced,
    Damaged,
    Detached,
    TableStuck,
    Deadlock,
    Full,
    DaemonStalled,
    PossibleDeadlock,
    HolderStopped,
    DeltaExceeded,
    DaemonDied,
    DaemonDegraded,
    ReportUnreadable,
    TimingFailures,
    DeltaStale,
    NearlyFull,
    RemovedAtLogout,
    OwnerDied,
    AssumesDelta,
    NoDaemon,
}

impl Code {
    /// Each code with its name and the verdict that it calls for, in the order of the variants.
    pub const ALL: [(Self, &str, Verdict); 21] = [
        (Self::Unreadable, "segment-unreadable", Verdict::Unhealthy),
        (Self::Replaced, "segment-replaced", Verdict::Unhealthy),
        (Self::Damaged, "damaged-objects", Verdict::Unhealthy),
        (Self::Detached, "daemon-detached", Verdict::Unhealthy),
        (Self::TableStuck, "table-stuck", Verdict::Unhealthy),
        (Self::Deadlock, "deadlock", Verdict::Unhealthy),
        (Self::Full, "full", Verdict::Unhealthy),
        (Self::DaemonStalled, "daemon-stalled", Verdict::Unhealthy),
        (Self::PossibleDeadlock, "possible-deadlock", Verdict::Degraded),
        (Self::HolderStopped, "holder-stopped", Verdict::Degraded),
        (Self::DeltaExceeded, "assumed-delta-exceeded", Verdict::Degraded),
        (Self::DaemonDied, "daemon-died", Verdict::Degraded),
        (Self::DaemonDegraded, "daemon-degraded", Verdict::Degraded),
        (Self::ReportUnreadable, "report-unreadable", Verdict::Degraded),
        (Self::TimingFailures, "timing-failures", Verdict::Degraded),
        (Self::DeltaStale, "delta-stale", Verdict::Degraded),
        (Self::NearlyFull, "nearly-full", Verdict::Degraded),
        (Self::RemovedAtLogout, "removed-at-logout", Verdict::Healthy),
        (Self::OwnerDied, "owner-died", Verdict::Healthy),
        (Self::AssumesDelta, "assumes-delta", Verdict::Healthy),
        (Self::NoDaemon, "no-daemon", Verdict::Healthy),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    pub fn verdict(self) -> Verdict {
        Self::ALL[self as usize].2
    }

    pub fn severity(self) -> &'static str {
        match self.verdict() {
            Verdict::Healthy => "note",
            Verdict::Degraded => "warning",
            Verdict::Unhealthy => "error",
        }
    }
}

/// One finding about a segment.
#[derive(Clone)]
pub struct Reason {
    pub code: Code,
    /// One line that is safe to print.
    pub message: String,
}

impl Reason {
    pub fn new(code: Code, message: impl ToString) -> Self {
        Self { code, message: escape(message.to_string()) }
    }

    /// Why a segment cannot be read.
    pub fn of_failure(error: &Error) -> Self {
        let replaced = matches!(error, Error::Replaced { .. });
        Self::new(if replaced { Code::Replaced } else { Code::Unreadable }, error)
    }
}

/// The worst verdict that any of the reasons calls for.
pub fn of(reasons: &[Reason]) -> Verdict {
    reasons.iter().map(|reason| reason.code.verdict()).max().unwrap_or(Verdict::Healthy)
}
