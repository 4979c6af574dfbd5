//! The model's `Machine`: it feeds a program the results of its earlier steps, and stops it at the next.
//!
//! The program is deterministic, so its state is a function of those results. `key` is a digest of
//! the ones that can still matter: `iterate` drops what a finished round saw, and keeps only the
//! state or the result that the round passed on.

use crate::algorithms::lock::resident;
use crate::algorithms::machine::{
    Kernel, Local, Machine, Memory, Moment, Policy, Rank, Span, Statistic, Streak, Watch,
};
use crate::algorithms::messages::Queue;
use crate::algorithms::waiting::slot_set::SlotSet;
use crate::cells::TAG;
use crate::{Cells, Fault, Mark, Op, Scenario};
use deltalock_layout::{Id, Loan, Object, Registers, Slot, View, Word};
use std::cell::Cell;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::ControlFlow::{self, Break, Continue};
use std::panic::{self, AssertUnwindSafe, Location};

/// An estimate of an unknown Δ is large enough from here up, so its timers do not run out.
const SUFFICIENT_ESTIMATE: u64 = 2;

/// How long the caller of an operation waits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Wait {
    #[default]
    Forever,
    /// It may give up at any moment.
    Timeout,
    /// It has given up: a `try`, or a timeout that has passed.
    Never,
}

/// What the real machine keeps for the length of one operation.
#[derive(Clone, Copy, Default, Hash)]
struct Context {
    wait: Wait,
    streak: Streak,
    quantum_over: bool,
    rank_has_changed: bool,
}

/// Where a program stands when its history has run out.
pub(crate) struct Frontier {
    pub key: u64,
    pub op: Op,
    pub site: &'static Location<'static>,
}

pub struct Replay<'a> {
    scenario: &'a Scenario,
    me: Id,
    history: Cell<&'a [u64]>,
    key: Cell<u64>,
    context: Cell<Context>,
}

fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl<'a> Replay<'a> {
    pub(crate) fn run(scenario: &'a Scenario, process: usize, history: &'a [u64]) -> Frontier {
        let (me, program) = (scenario.processes[process].id, &scenario.processes[process].program);
        let (key, context) = Default::default();
        let replay = Self { scenario, me, history: Cell::new(history), key, context };
        match panic::catch_unwind(AssertUnwindSafe(|| program(&replay))).map_err(|e| e.downcast()) {
            Ok(()) => Frontier { key: 0, op: Op::Done, site: Location::caller() },
            Err(Ok(frontier)) => *frontier,
            Err(Err(real_panic)) => panic::resume_unwind(real_panic),
        }
    }

    #[track_caller]
    fn step(&self, op: Op) -> u64 {
        let Some((&result, rest)) = self.history.get().split_first() else {
            let key = digest((self.key.get(), self.context.get()));
            panic::resume_unwind(Box::new(Frontier { key, op, site: Location::caller() }));
        };
        self.history.set(rest);
        self.remember(result);
        result
    }

    fn remember(&self, value: impl Hash) {
        self.key.set(digest((self.key.get(), value)));
    }

    fn change(&self, change: impl FnOnce(&mut Context)) {
        let mut context = self.context.get();
        change(&mut context);
        self.context.set(context);
    }

    fn cell(&self, word: &Word) -> crate::Cell {
        let z = |slot| resident::z(slot, TAG);
        let slots = Cells::get().view.slots;
        let shared = self.scenario.has(Fault::SharedZ)
            && slots.iter().any(|slot| std::ptr::eq(z(slot), word));
        let data = Cells::get().data;
        if let Some(at @ 3..) = data
            .iter()
            .position(|it| std::ptr::eq(it, word))
            .filter(|_| self.scenario.has(Fault::OneCopy))
        {
            return Cells::get().of(&data[at - 2]);
        }
        Cells::get().of(if shared { &self.registers().z } else { word })
    }

    /// Unless the scenario asks for rosters, each has all slots from the start, and so never changes.
    fn is_unmodelled_roster(&self, word: &Word) -> bool {
        let Object { waiters, senders, members, .. } = self.object();
        !self.scenario.rosters
            && [waiters, senders, members].iter().any(|it| std::ptr::eq(*it, word))
    }

    /// Runs one call of the public API, and remembers only its result.
    pub fn operation<T: Local>(&self, wait: Wait, call: impl Fn() -> T) -> T {
        self.change(|context| context.wait = wait);
        let result = self.part(call);
        self.context.take();
        result
    }

    /// Whether the caller of the current operation does not wait at all.
    pub fn is_try(&self) -> bool {
        self.context.get().wait == Wait::Never
    }

    /// Sets the advice that the next operation gets, if it is an exit on path β.
    pub fn advise(&self, streak: Streak) {
        self.change(|context| context.streak = streak);
    }

    /// Explores both answers.
    #[track_caller]
    pub fn choose(&self, question: &'static str) -> bool {
        self.step(Op::Choose(question)) != 0
    }

    #[track_caller]
    pub fn mark(&self, mark: Mark) {
        self.step(Op::Mark(mark));
    }

    /// Lets any time pass.
    #[track_caller]
    pub fn rest(&self) {
        self.step(Op::Rest);
    }

    /// The number of a process in the scenario.
    pub fn number(&self, who: Id) -> u8 {
        self.scenario.index_of(who).expect("an id that nobody has") as u8
    }

    /// How many permits the object has.
    pub fn permits(&self) -> usize {
        self.scenario.permits
    }

    /// The object as a message queue.
    pub fn queue(&self) -> Queue<'static> {
        Cells::get().queue(self.scenario.cells)
    }

    /// The object's data.
    pub fn data(&self) -> &'static [Word] {
        Cells::get().data
    }
}

impl Memory for Replay<'_> {
    #[track_caller]
    fn load(&self, word: &Word) -> u64 {
        // Nobody writes it, so the step is saved.
        if !self.scenario.has_loans() && std::ptr::eq(word, &self.slot(self.me).borrowed) {
            return 0;
        }
        if self.is_unmodelled_roster(word) {
            return SlotSet::ALL.bits();
        }
        let value = self.step(Op::Load(self.cell(word)));
        let slots = Cells::get().view.slots.iter();
        let dies = self.scenario.has(Fault::MarkDiesWithWaiter)
            && slots
                .filter(|slot| std::ptr::eq(word, &slot.signal))
                .any(|slot| !self.alive(Id(self.load(&slot.id))));
        if dies { 0 } else { value }
    }

    #[track_caller]
    fn store(&self, word: &Word, value: u64) {
        self.step(Op::Store(self.cell(word), value));
    }
}

impl Kernel for Replay<'_> {
    type Timer = Span;

    #[track_caller]
    fn barrier(&self, resident: Id) -> bool {
        if self.scenario.barriers_fail && self.choose("is the barrier denied") {
            return false;
        }
        if !self.scenario.has(Fault::NoBarrier) {
            self.step(Op::Barrier(resident));
        }
        true
    }

    #[track_caller]
    fn coin(&self) -> bool {
        self.choose("does the coin show heads")
    }

    #[track_caller]
    fn alive(&self, who: Id) -> bool {
        self.step(Op::Alive(who)) != 0
    }

    fn verify(&self, _: Watch) -> bool {
        false
    }

    fn timer(&self, span: Span) -> Span {
        if span == Span::Quantum {
            self.change(|context| context.quantum_over = false);
        }
        span
    }

    /// A timer may run out at any moment. Only the quantum is asked about again after it has.
    #[track_caller]
    fn expired(&self, timer: Span) -> bool {
        match timer {
            Span::Estimate(SUFFICIENT_ESTIMATE..) => false,
            Span::Quantum if self.scenario.hurried => true,
            Span::Quantum => {
                let before = self.key.get();
                let over = self.context.get().quantum_over || self.choose("is the quantum over");
                self.change(|context| context.quantum_over = over);
                self.key.set(digest((before, over)));
                over
            }
            Span::Grace if self.scenario.hurried && !self.scenario.has(Fault::SlowIsStopped) => {
                self.step(Op::Overdue) != 0
            }
            Span::Grace => self.choose("is the grace period over"),
            _ => self.choose("has the timer run out"),
        }
    }

    #[track_caller]
    fn delay(&self, span: Span) {
        let halved = span == Span::TwoDeltas && self.scenario.has(Fault::HalfDelay);
        self.step(Op::Delay(if halved { Span::Delta } else { span }));
    }

    #[track_caller]
    fn gave_up(&self) -> bool {
        let before = self.key.get();
        if self.context.get().wait == Wait::Timeout && self.choose("has the timeout passed") {
            self.change(|context| context.wait = Wait::Never);
        }
        let gave_up = self.context.get().wait == Wait::Never;
        self.key.set(digest((before, gave_up)));
        gave_up
    }

    /// Every lease has the same end, so a CAS on one succeeds at least as often as it really would.
    fn lease_end(&self, _: u64) -> u64 {
        1
    }

    #[track_caller]
    fn lease_over(&self, _: Id, _: u64) -> bool {
        self.choose("is the lease over")
    }

    fn poll<T: Local>(&self, test: impl Fn() -> Result<T, Id>) -> Option<T> {
        self.repeat(|| match self.part(|| test().ok()) {
            None if !self.gave_up() => {
                if self.scenario.timing == crate::Timing::Honoured {
                    self.rest();
                }
                None
            }
            result => Some(result),
        })
    }

    #[track_caller]
    fn sleep(&self, word: &Word, expected: u64, watch: Watch, span: Span) {
        let (before, wait) = (self.key.get(), self.context.get().wait);
        let watch = if self.scenario.has(Fault::NoDeathWatch) { Watch::Nobody } else { watch };
        let (cell, timed) = (self.cell(word), wait == Wait::Timeout);
        if wait != Wait::Never && self.step(Op::Sleep { cell, expected, watch, span, timed }) != 0 {
            self.change(|context| context.wait = Wait::Never);
        }
        self.key.set(digest(before));
    }

    #[track_caller]
    fn wake(&self, word: &Word) -> bool {
        self.scenario.has(Fault::DroppedWake) || self.step(Op::Wake(self.cell(word))) != 0
    }

    #[track_caller]
    fn borrower(&self, holder: Id) -> Option<u32> {
        self.alive(holder).then_some(self.number(holder).into())
    }

    #[track_caller]
    fn lend(&self, word: &Word, loan: Loan, holder: Id, span: Span) -> bool {
        if self.scenario.loans_fail && self.choose("is the loan refused") {
            return false;
        }
        self.sleep(word, loan.0, Watch::One(holder), span);
        true
    }

    #[track_caller]
    fn repay(&self, word: &Word, loan: Loan) {
        if !self.scenario.has(Fault::NoRepayment) && self.cas(word, loan.0, 0) {
            self.wake(word);
        }
    }
}

impl Policy for Replay<'_> {
    /// Only the last test counts, since the false ones before it have no effect.
    fn spin(&self, _: Span, ready: impl Fn() -> bool) -> bool {
        self.part(ready)
    }

    fn has_held_lately(&self) -> bool {
        let process = &self.scenario.processes[usize::from(self.number(self.me))];
        process.rank == Rank::Frequent
    }

    #[track_caller]
    fn rank(&self) -> Rank {
        let process = &self.scenario.processes[usize::from(self.number(self.me))];
        let Some(change) = process.change else { return process.rank };
        let before = self.key.get();
        let has_changed =
            self.context.get().rank_has_changed || self.choose("has its rank changed");
        self.change(|context| context.rank_has_changed = has_changed);
        self.key.set(digest((before, has_changed)));
        if has_changed { change } else { process.rank }
    }

    #[track_caller]
    fn crowded(&self) -> bool {
        self.scenario.hurried || (self.scenario.crowds && self.choose("is the object crowded"))
    }

    fn is_overdue(&self) -> bool {
        self.scenario.gives_way && !self.scenario.has(Fault::NeverOverdue)
    }

    fn is_review_due(&self) -> bool {
        self.scenario.gives_way
    }

    /// The end of the grace period has decided that already.
    fn seems_stopped(&self, _: Id) -> bool {
        true
    }

    fn streak(&self) -> Streak {
        self.context.get().streak
    }

    fn is_worth_narrowing(&self, _: usize) -> bool {
        self.scenario.rosters
    }

    fn note(&self, _: Moment) {}
}

impl Machine for Replay<'_> {
    fn me(&self) -> Id {
        self.me
    }

    fn object(&self) -> &Object {
        &Cells::get().view.objects[0]
    }

    fn has_earlier_release(&self) -> bool {
        false
    }

    fn view(&self) -> &View<'_> {
        &Cells::get().view
    }

    fn registers(&self) -> &Registers {
        Cells::get().registers()
    }

    fn tag(&self) -> u64 {
        TAG
    }

    #[track_caller]
    fn store_fenced(&self, word: &Word, value: u64) {
        let op = if self.scenario.has(Fault::NoFence) { Op::Store } else { Op::StoreFenced };
        self.step(op(self.cell(word), value));
    }

    #[track_caller]
    fn cas(&self, word: &Word, old: u64, new: u64) -> bool {
        let is_roster = std::ptr::eq(word, &self.object().waiters);
        if is_roster && self.scenario.has(Fault::NoSignature) && old != SlotSet::of(old).bits() {
            self.store_fenced(word, new);
            return true;
        }
        let lowers = std::ptr::eq(word, self.queue().head) && new < old && old & 1 == new & 1;
        if lowers && self.scenario.has(Fault::NoLowering) {
            return true;
        }
        let settles = new & Registers::SETTLED != 0 && new != Slot::DEPOSED;
        let seizes = settles && Id::of(new) != Id::of(old);
        let new = match self.scenario.fault {
            Some(Fault::NoEpochAdvance) if settles => old,
            Some(Fault::SeizeIsPlain) if seizes => old & !Registers::SETTLED | Id::of(new).0,
            _ if seizes && self.scenario.epoch_wraps => old | Registers::SETTLED | Id::of(new).0,
            _ if settles && self.scenario.epoch_wraps => old | Registers::SETTLED,
            _ => new,
        };
        self.step(Op::Cas(self.cell(word), old, new)) != 0
    }

    #[track_caller]
    fn swap(&self, word: &Word, value: u64) -> u64 {
        self.step(Op::Swap(self.cell(word), value))
    }

    #[track_caller]
    fn add(&self, word: &Word, amount: u64) -> u64 {
        self.step(Op::Add(self.cell(word), amount))
    }

    fn count(&self, _: Statistic) {}

    fn iterate<S: Local, T: Local>(
        &self,
        mut state: S,
        step: impl Fn(S) -> ControlFlow<T, S>,
    ) -> T {
        let before = self.key.get();
        loop {
            self.key.set(digest((before, "round", &state)));
            match step(state) {
                Continue(next) => state = next,
                Break(result) => {
                    self.key.set(digest((before, "result", &result)));
                    return result;
                }
            }
        }
    }
}
