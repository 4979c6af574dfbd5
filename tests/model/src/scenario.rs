//! What to explore: the processes, and what may go wrong around them.

use crate::algorithms::machine::Rank;
use crate::{PROCESSES, Replay};
use deltalock_layout::Id;

/// Whether the papers' assumption holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    /// Each step comes at most Δ after the same process's last, and a delay outlasts its span.
    Honoured,
    /// A process may stall for any time between any two steps.
    Violated,
}

/// A fault seeded in the machine, to show that the checker notices it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// `barrier` reports success and does nothing.
    NoBarrier,
    /// All participants have the same z.
    SharedZ,
    /// A delay leaves the timed register as it is.
    NoEpochAdvance,
    /// `delay(2Δ)` lasts only Δ.
    HalfDelay,
    /// `wake` reports success and wakes nobody.
    DroppedWake,
    /// A fenced store is a plain one.
    NoFence,
    /// A sleeper does not notice a death.
    NoDeathWatch,
    /// A waiter that is only slow is taken for stopped.
    SlowIsStopped,
    /// A holder does not end the loans of priority that it has.
    NoRepayment,
    /// A notification leaves no mark that outlasts its waiter.
    MarkDiesWithWaiter,
    /// A value's two copies are the same words.
    OneCopy,
    /// No newcomer reserves the object for a waiter.
    NeverOverdue,
    /// A roster is narrowed even though somebody has joined it meanwhile.
    NoSignature,
    /// Whoever makes a cell of a message queue ready never lowers `head`.
    NoLowering,
    /// Taking a permit by compare-and-swap leaves its register in the same epoch, and not settled.
    SeizeIsPlain,
}

/// When a process takes its first step: at any time after this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    AtOnce,
    /// Another has marked [`Ready`](crate::Mark::Ready).
    WhenReady,
    /// All others have finished or died.
    Last,
    /// This process has died. The newcomer moves into its slot.
    HeirOf(usize),
}

pub(crate) struct Process {
    pub id: Id,
    pub start: Start,
    /// Whether it runs for ever, so that progress does not wait for it to finish.
    pub endless: bool,
    /// The rank that it starts a wait with.
    pub rank: Rank,
    /// The rank that it may get instead, at any moment of a wait.
    pub change: Option<Rank>,
    pub program: Box<dyn Fn(&Replay<'_>)>,
}

/// A finite system. By default Δ is violated, and nothing else goes wrong.
pub struct Scenario {
    pub(crate) name: String,
    pub(crate) processes: Vec<Process>,
    pub(crate) timing: Timing,
    pub(crate) fault: Option<Fault>,
    pub(crate) permits: usize,
    pub(crate) cells: usize,
    pub(crate) rosters: bool,
    pub(crate) crashes: u8,
    pub(crate) stops: u8,
    pub(crate) restless: bool,
    pub(crate) crowds: bool,
    pub(crate) hurried: bool,
    pub(crate) gives_way: bool,
    pub(crate) loans_fail: bool,
    pub(crate) stops_anywhere: bool,
    pub(crate) patient: bool,
    pub(crate) fair: bool,
    pub(crate) barriers_fail: bool,
    pub(crate) epoch_wraps: bool,
}

impl Scenario {
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            processes: Vec::new(),
            timing: Timing::Violated,
            fault: None,
            permits: 0,
            cells: 0,
            rosters: false,
            crashes: 0,
            stops: 0,
            restless: false,
            crowds: false,
            hurried: false,
            gives_way: false,
            loans_fail: false,
            stops_anywhere: false,
            patient: false,
            fair: false,
            barriers_fail: false,
            epoch_wraps: false,
        }
    }

    /// Adds a process that may start at once.
    pub fn process(self, program: impl Fn(&Replay<'_>) + 'static) -> Self {
        self.process_from(Start::AtOnce, program)
    }

    /// Adds `count` processes that run the same program.
    pub fn processes(self, count: usize, program: impl Fn(&Replay<'_>) + Clone + 'static) -> Self {
        (0..count).fold(self, |scenario, _| scenario.process(program.clone()))
    }

    pub fn process_from(mut self, start: Start, program: impl Fn(&Replay<'_>) + 'static) -> Self {
        assert!(self.processes.len() < PROCESSES);
        let id = match start {
            Start::HeirOf(dead) => Id::new(self.processes[dead].id.slot(), 2),
            _ => Id::new(self.slots(), 1),
        };
        let (rank, program) = (Rank::Frequent, Box::new(program));
        self.processes.push(Process { id, start, endless: false, rank, change: None, program });
        self
    }

    /// Says that the process added last never finishes.
    pub fn endless(mut self) -> Self {
        self.processes.last_mut().unwrap().endless = true;
        self
    }

    /// Gives the process added last a rank.
    pub fn ranked(mut self, rank: Rank) -> Self {
        self.processes.last_mut().unwrap().rank = rank;
        self
    }

    /// The process added last gets this rank at any moment of its wait: by a promotion, or as a loan ends.
    pub fn reranked(mut self, rank: Rank) -> Self {
        self.processes.last_mut().unwrap().change = Some(rank);
        self
    }

    /// Rosters start empty, and are narrowed at every chance. Otherwise each has all slots for good.
    pub fn rosters(self) -> Self {
        Self { rosters: true, ..self }
    }

    /// The object is a message queue with this many cells.
    pub fn cells(self, cells: usize) -> Self {
        Self { cells, ..self }
    }

    /// Any loan of priority may be refused.
    pub fn loans_fail(self) -> Self {
        Self { loans_fail: true, ..self }
    }

    pub(crate) fn has_loans(&self) -> bool {
        self.processes
            .iter()
            .any(|it| it.rank.max(it.change.unwrap_or_default()) > Rank::Occasional)
    }

    pub fn timing(self, timing: Timing) -> Self {
        Self { timing, ..self }
    }

    pub fn fault(self, fault: Fault) -> Self {
        Self { fault: Some(fault), ..self }
    }

    /// The object is a semaphore with this many permits.
    pub fn permits(self, permits: usize) -> Self {
        Self { permits, ..self }
    }

    /// Up to this many processes die, each at any step.
    pub fn crashes(self, crashes: u8) -> Self {
        Self { crashes, ..self }
    }

    /// Up to this many processes are stopped for good, each while it sleeps. Progress may then count
    /// on `Span::Patience` timers.
    pub fn stops(self, stops: u8) -> Self {
        Self { stops, ..self }
    }

    /// As [`stops`](Self::stops), but at any step.
    pub fn hangs(self, stops: u8) -> Self {
        Self { stops, stops_anywhere: true, ..self }
    }

    /// Narrows the search to waiters that go straight to sleep: the object is always crowded, a
    /// quantum is always over, and no grace period runs out until a process has died or stopped.
    pub fn hurried(self) -> Self {
        Self { hurried: true, ..self }
    }

    /// A waiter is overdue as soon as it has been overtaken.
    pub fn gives_way(self) -> Self {
        Self { gives_way: true, ..self }
    }

    /// Any sleep may end for no reason. Progress may not count on that.
    pub fn restless(self) -> Self {
        Self { restless: true, ..self }
    }

    /// The advice that the object is crowded may be given at any time.
    pub fn crowds(self) -> Self {
        Self { crowds: true, ..self }
    }

    /// Progress may count on `Span::Patience` timers once a process has died in the middle of an
    /// operation, but not after a death inside the critical section or asleep.
    pub fn patient(self) -> Self {
        Self { patient: true, ..self }
    }

    /// Every fair schedule must finish even if Δ is violated.
    pub fn fair(self) -> Self {
        Self { fair: true, ..self }
    }

    /// Any barrier may be denied. Progress may then count on `Span::Patience` timers.
    pub fn barriers_fail(self) -> Self {
        Self { barriers_fail: true, ..self }
    }

    /// A delay marks a timed register settled but keeps its epoch, as if that had wrapped. More
    /// writes can land than really would, and there are far fewer states.
    pub fn epoch_wraps(self) -> Self {
        Self { epoch_wraps: true, ..self }
    }

    pub(crate) fn slots(&self) -> usize {
        self.processes.iter().filter(|process| process.id.generation() == 1).count()
    }

    pub(crate) fn index_of(&self, who: Id) -> Option<usize> {
        self.processes.iter().position(|process| process.id == who)
    }

    pub(crate) fn has(&self, fault: Fault) -> bool {
        self.fault == Some(fault)
    }
}

impl std::fmt::Display for Scenario {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let timing = if self.timing == Timing::Honoured { "honoured" } else { "violated" };
        write!(f, "{} (n = {}, Δ {timing}", self.name, self.processes.len())?;
        let stops = if self.stops_anywhere { "hangs" } else { "stops" };
        let troubles = [
            (self.crashes != 0, format!("crashes ≤ {}", self.crashes)),
            (self.stops != 0, format!("{stops} ≤ {}", self.stops)),
            (self.rosters, "rosters".into()),
            (self.hurried, "hurried".into()),
            (self.gives_way, "gives way".into()),
            (self.loans_fail, "loans fail".into()),
            (self.restless, "restless".into()),
            (self.crowds, "crowds".into()),
            (self.patient, "patient".into()),
            (self.fair, "fair".into()),
            (self.barriers_fail, "barriers fail".into()),
            (self.epoch_wraps, "epoch wraps".into()),
        ];
        for (_, trouble) in troubles.iter().filter(|trouble| trouble.0) {
            write!(f, ", {trouble}")?;
        }
        self.fault.map_or(Ok(()), |fault| write!(f, ", seeded {fault:?}"))?;
        write!(f, ")")
    }
}
