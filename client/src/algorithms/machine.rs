//! What an algorithm may ask of the computer that it runs on.

use deltalock_layout::{Id, Loan, Registers, Slot, View, Waiting, Word};
use std::hash::Hash;
use std::ops::ControlFlow::{self, Break, Continue};

/// Plain loads and stores: all that the fast path needs.
pub trait Memory {
    /// A sequentially consistent load, which is a plain one on x86.
    fn load(&self, word: &Word) -> u64;

    /// A release store. The processor may let later loads pass it; the compiler may not.
    fn store(&self, word: &Word, value: u64);
}

/// One participant's means of operating on one object.
pub trait Machine: Memory {
    /// A running countdown.
    type Timer: Local + Copy;

    /// The participant: the papers' p.
    fn me(&self) -> Id;
    /// The segment.
    fn view(&self) -> &View<'_>;
    /// The object's registers.
    fn registers(&self) -> &Registers;
    /// The object's index + 1.
    fn tag(&self) -> u64;

    /// A store and then a full fence.
    fn store_fenced(&self, word: &Word, value: u64);
    /// Compare-and-swap, with a full fence whether or not it succeeds.
    fn cas(&self, word: &Word, old: u64, new: u64) -> bool;
    /// Exchange, with a full fence.
    fn swap(&self, word: &Word, value: u64) -> u64;
    /// Wrapping fetch-and-add, with a full fence. Returns the old value.
    fn add(&self, word: &Word, amount: u64) -> u64;
    /// Makes `resident` execute a full fence. False if that could not be done.
    fn barrier(&self, resident: Id) -> bool;
    /// A fair coin.
    fn coin(&self) -> bool;

    /// Whether a participant exists. Once false it stays false, and all its stores are visible.
    fn alive(&self, who: Id) -> bool;
    /// Looks harder for deaths that the kernel did not mark. True if `alive` has changed its answer.
    fn verify(&self, watch: Watch) -> bool;

    /// Starts a countdown.
    fn timer(&self, span: Span) -> Self::Timer;
    /// Whether a countdown has ended.
    fn expired(&self, timer: Self::Timer) -> bool;
    /// The papers' `delay`: lets more than `span` pass.
    fn delay(&self, span: Span);
    /// Whether the caller's timeout has passed, or it has been interrupted. Once true it stays true.
    fn gave_up(&self) -> bool;
    /// When a lease of `nanos` that starts now ends. Neither 0 nor `Slot::DEPOSED`.
    fn lease_end(&self, nanos: u64) -> u64;
    /// Whether the lease of `who`, which its slot says ends at `end`, has surely ended.
    fn lease_over(&self, who: Id, end: u64) -> bool;

    /// Tests `ready` at least once and for about `span`. A false test must have no effect.
    fn spin(&self, span: Span, ready: impl Fn() -> bool) -> bool;
    /// The papers' `await`: retries, with ever longer pauses, until `Ok` or the caller gives up.
    /// `Err` names who is in the way.
    fn poll<T: Local>(&self, test: impl Fn() -> Result<T, Id>) -> Option<T>;
    /// `FUTEX_WAIT` while `word` is `expected`. It also ends when a watched participant dies or its
    /// lease runs out, after `span`, when the caller gives up, or for no reason.
    fn sleep(&self, word: &Word, expected: u64, watch: Watch, span: Span);
    /// `FUTEX_WAKE`. True if somebody was asleep.
    fn wake(&self, word: &Word) -> bool;

    /// The futex word for a loan of priority to `holder`. `None` if none can be made.
    fn borrower(&self, holder: Id) -> Option<u32>;
    /// `FUTEX_LOCK_PI` on a word that holds `loan`. It ends as [`sleep`](Self::sleep) does, but by
    /// [`repay`](Self::repay) instead of a wake-up. False if the kernel refused.
    fn lend(&self, word: &Word, loan: Loan, holder: Id, span: Span) -> bool;
    /// `FUTEX_UNLOCK_PI`, which changes the word unless that no longer holds `loan`.
    fn repay(&self, word: &Word, loan: Loan);

    /// Advice: whether the participant is one of those that have entered lately.
    fn has_held_lately(&self) -> bool;
    /// Whether the caller holds a part of the object under another id.
    fn holds_part_elsewhere(&self) -> bool {
        false
    }
    /// Advice: the least rank that it has now, by its priority or by having waited for long.
    fn rank(&self) -> Rank;
    /// Advice: whether others are entering so fast that competing would slow everybody down.
    fn crowded(&self) -> bool;
    /// Advice for a newcomer that has got in: whether the first waiter has been overtaken for long enough.
    fn is_overdue(&self) -> bool;
    /// Advice on a waiter that has not answered within the grace period: whether it is stopped,
    /// rather than short of CPU time.
    fn seems_stopped(&self, who: Id) -> bool;
    /// Advice, asked at each exit on path β, on the participant's run of entries.
    fn streak(&self) -> Streak;
    /// Does what must come before the process's first residency. It is called outside the lock.
    fn prepare_residency(&self) {}
    /// Counts an event.
    fn count(&self, event: Event);

    /// Runs `step` until it breaks. All that one round passes to the next is in the state, which
    /// lets the model checker see that two rounds are the same.
    #[inline]
    fn iterate<S: Local, T: Local>(
        &self,
        mut state: S,
        step: impl Fn(S) -> ControlFlow<T, S>,
    ) -> T {
        loop {
            match step(state) {
                Break(result) => return result,
                Continue(next) => state = next,
            }
        }
    }

    /// The papers' `repeat`: runs `step` until it gives a value.
    #[inline]
    fn repeat<T: Local>(&self, step: impl Fn() -> Option<T>) -> T {
        self.iterate((), |()| step().map_or(Continue(()), Break))
    }

    /// Just runs `part`. That it leaves nothing behind but its result lets the model checker merge all
    /// the ways through it, without which it could not get through three processes.
    #[inline(always)]
    fn part<T: Local>(&self, part: impl Fn() -> T) -> T {
        self.iterate((), |()| Break(part()))
    }

    /// Runs a rare branch that ends the operation's waiting, if it has any. A machine may give it a
    /// copy of itself, so that the common branch need not keep one in memory.
    #[inline]
    fn aside<T>(&self, branch: impl FnOnce(&Self) -> T) -> T {
        branch(self)
    }

    /// A participant's slot.
    #[inline]
    fn slot(&self, who: Id) -> &Slot {
        self.view().slot(who.slot())
    }

    /// The indices of the slots that have ever been used.
    fn used_slots(&self) -> std::ops::Range<usize> {
        let view = self.view();
        0..self.load(&view.header.slots_used).min(view.slots.len() as u64) as usize
    }
}

/// A participant's private state.
pub trait Local: Clone + Hash {}
impl<T: Clone + Hash> Local for T {}

/// A length of time. Only `Delta`, `TwoDeltas` and `Estimate` come from the papers, and the safety
/// of a default object rests on none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Span {
    /// Δ, the bound on one step.
    Delta,
    /// 2Δ.
    TwoDeltas,
    /// A guess at an unknown Δ, in small units.
    Estimate(u64),
    /// What the user of a public timed register asked for.
    Nanos(u64),
    /// How long it is cheaper to spin than to sleep.
    Spin,
    /// How long a resident that is running takes to acknowledge: Δ and a spin.
    Answer,
    /// How long it is worth spinning for a notification or a change of value.
    Signal,
    /// One short sleep.
    Nap,
    /// How long the first waiter lets newcomers overtake it.
    Quantum,
    /// How long a runnable participant may take to respond before others stop waiting for it.
    Grace,
    /// A sleep that should end in a wake-up. Its timer matters only if a peer died or stopped while
    /// passing one on. It grows with the number of waiters ahead.
    Patience(usize),
    /// The same, but a store that stayed in a buffer for microseconds may also have lost the wake-up.
    Unsure,
}

/// Who goes first in a queue, from last to first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rank {
    /// It shares in the throughput that comes of letting a running holder go on, and so pays for it.
    #[default]
    Frequent,
    /// It has not held the object lately.
    Occasional,
    /// It has this real-time priority, or has been lent it.
    RealTime(u8),
}

impl Rank {
    /// What it takes from its ticket. Peers of the first release then keep to the order too.
    pub fn head_start(self) -> u64 {
        Waiting::HEAD_START
            * match self {
                Self::Frequent => 0,
                Self::Occasional => 1,
                Self::RealTime(priority) => 2 + u64::from(priority),
            }
    }
}

/// Whose death should end a sleep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Watch {
    /// Nobody's.
    Nobody,
    /// This participant's.
    One(Id),
    /// That of any holder of a permit, while fewer than this many are free.
    PermitHolders(usize),
}

/// What should come of a run of entries by one participant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Streak {
    /// Nothing.
    #[default]
    GoOn,
    /// It is long and nobody waits, but the process has yet to [prepare](Machine::prepare_residency).
    Prepare,
    /// It is long and nobody waits: become the resident.
    Reside,
    /// It has kept a waiter out for too long.
    GiveWay,
}

/// Something that `status` reports or that tuning learns from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    /// The owner of `y` enters, alone or to admit readers.
    SlowEntry,
    /// An acquisition has to wait.
    Contended,
    /// It takes a ticket.
    Queued,
    /// It finds that it has been passed over, and takes its place back.
    PassedOver,
    /// It leaves the queue.
    Dequeued,
    /// It notifies, or has changed a value.
    Signal,
    /// An entry finds that its predecessor died inside.
    OwnerDied,
    /// A timed write is in time.
    TimedWrite,
    /// A timed write is late, or a wedge is repaired.
    TimingFailure,
    /// A live resident is asked to leave.
    Revocation,
}

/// Why a participant did not get in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Refusal {
    /// Its time ran out, or it was interrupted.
    GaveUp,
    /// It would wait for itself.
    AlreadyHeld,
}
