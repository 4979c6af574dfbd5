//! What a protocol may ask of the computer that it runs on.
//!
//! The library implements these traits on real memory, and the model checker on a simulation.
//!
//! | Trait | Gives |
//! |---|---|
//! | [`Memory`] | plain loads and stores |
//! | [`Kernel`] | time, sleep, and the knowledge of who is alive |
//! | [`Policy`] | advice on speed and fairness. No answer that it gives can make a protocol unsafe |
//! | [`Machine`] | all three, with fenced writes, for one participant and one object |

use deltalock_layout::{Id, Loan, Object, Registers, Slot, View, Waiting, Word, pack};
use std::hash::Hash;
use std::ops::ControlFlow::{self, Break, Continue};

/// Plain loads and stores: all that the fast path needs.
pub trait Memory {
    /// A sequentially consistent load, which is a plain one on x86.
    fn load(&self, word: &Word) -> u64;

    /// A release store. The processor may let later loads pass it; the compiler may not.
    fn store(&self, word: &Word, value: u64);

    /// Fills `bytes` from the start of `words`, which must be long enough. The words may be loaded in
    /// any order, but all before any later load.
    #[inline(always)]
    fn load_bytes(&self, words: &[Word], bytes: &mut [u8]) {
        load_each(self, words, bytes);
    }

    /// Copies `bytes` to the start of `words`, which must be long enough. The words may be stored in
    /// any order, but all after any earlier store and before any later one.
    #[inline(always)]
    fn store_bytes(&self, words: &[Word], bytes: &[u8]) {
        store_each(self, words, bytes);
    }
}

/// Does [`Memory::load_bytes`] a word at a time.
#[inline(always)]
pub fn load_each(m: &(impl Memory + ?Sized), words: &[Word], bytes: &mut [u8]) {
    let (whole, rest) = bytes.as_chunks_mut::<8>();
    for (word, part) in words.iter().zip(whole.iter_mut()) {
        *part = m.load(word).to_ne_bytes();
    }
    if let Some(word) = words.get(whole.len()).filter(|_| !rest.is_empty()) {
        rest.copy_from_slice(&m.load(word).to_ne_bytes()[..rest.len()]);
    }
}

/// Does [`Memory::store_bytes`] a word at a time.
#[inline(always)]
pub fn store_each(m: &(impl Memory + ?Sized), words: &[Word], bytes: &[u8]) {
    for (word, value) in words.iter().zip(pack(bytes)) {
        m.store(word, value);
    }
}

/// What needs the operating system: time, sleep, and the knowledge of who is alive.
pub trait Kernel {
    /// A running countdown.
    type Timer: Local + Copy;

    /// Whether a participant exists. Once false it stays false, and all its stores are visible.
    fn alive(&self, who: Id) -> bool;

    /// Looks for deaths that the kernel did not mark, which costs system calls. Returns true if `alive`
    /// now gives another answer for one of the watched.
    fn verify(&self, watch: Watch) -> bool;

    /// Makes `resident` execute a full fence. Returns false if that could not be done.
    fn barrier(&self, resident: Id) -> bool;

    /// Tosses a fair coin.
    fn coin(&self) -> bool;

    /// Starts a countdown.
    fn timer(&self, span: Span) -> Self::Timer;

    /// Whether a countdown has ended.
    fn expired(&self, timer: Self::Timer) -> bool;

    /// The papers' `delay`: lets more than `span` pass.
    fn delay(&self, span: Span);

    /// Whether the caller no longer wants to wait. Once true it stays true.
    fn gave_up(&self) -> bool;

    /// When a lease of `nanos` that starts now ends. It is neither 0 nor `Slot::DEPOSED`.
    fn lease_end(&self, nanos: u64) -> u64;

    /// Whether the lease of `who`, which its slot says ends at `end`, has surely ended.
    fn lease_over(&self, who: Id, end: u64) -> bool;

    /// The papers' `await`: repeats `test`, with ever longer pauses, until it gives `Ok` or the caller
    /// gives up. An `Err` names who is in the way, so that its death can end a pause.
    fn poll<T: Local>(&self, test: impl Fn() -> Result<T, Id>) -> Option<T>;

    /// `FUTEX_WAIT` while `word` is `expected`. The sleep also ends when a watched participant dies or
    /// its lease runs out, after `span`, when the caller gives up, or for no reason.
    fn sleep(&self, word: &Word, expected: u64, watch: Watch, span: Span);

    /// `FUTEX_WAKE`. Returns true if somebody was asleep.
    fn wake(&self, word: &Word) -> bool;

    /// The futex word for a loan of priority to `holder`, or `None` if no loan can be made.
    fn borrower(&self, holder: Id) -> Option<u32>;

    /// `FUTEX_LOCK_PI` on a word that holds `loan`. It ends as [`sleep`](Self::sleep) does, but by
    /// [`repay`](Self::repay) instead of a wake-up. Returns false if the kernel refused.
    fn lend(&self, word: &Word, loan: Loan, holder: Id, span: Span) -> bool;

    /// `FUTEX_UNLOCK_PI`, which changes the word unless that no longer holds `loan`.
    fn repay(&self, word: &Word, loan: Loan);
}

/// Advice on speed and fairness. A protocol must be safe whatever it is told here.
pub trait Policy {
    /// Tests `ready` at least once, and for as much of `span` as seems worth it. A test that gives
    /// false must have no effect.
    fn spin(&self, span: Span, ready: impl Fn() -> bool) -> bool;

    /// Whether this participant is one of those that have entered the object lately.
    fn has_held_lately(&self) -> bool;

    /// The least rank that this waiter has now, by its priority or because it has waited for long.
    fn rank(&self) -> Rank;

    /// Whether others are entering so fast that competing with them would slow everybody down.
    fn crowded(&self) -> bool;

    /// For a newcomer that has got in: whether the first waiter has been overtaken for long enough.
    fn is_overdue(&self) -> bool;

    /// For a reader that could enter at once: whether it should look at the waitlist this time.
    fn is_review_due(&self) -> bool;

    /// Whether a waiter that has not answered within the grace period is stopped, rather than short
    /// of CPU time.
    fn seems_stopped(&self, who: Id) -> bool;

    /// Whether a set that may name this many slots is worth the cost of narrowing it.
    fn is_worth_narrowing(&self, slots: usize) -> bool;

    /// What should come of this participant's run of entries. Each exit on path β asks.
    fn streak(&self) -> Streak;

    /// Does what must come before the process's first residency. It is called outside the lock.
    fn prepare_residency(&self) {}

    /// Tells the policy of something that its later advice depends on.
    fn note(&self, moment: Moment);
}

/// One participant's means of operating on one object.
pub trait Machine: Memory + Kernel + Policy {
    /// The participant: the papers' p.
    fn me(&self) -> Id;

    /// The segment.
    fn view(&self) -> &View<'_>;

    /// The object.
    fn object(&self) -> &Object;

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

    /// Whether a process of a release before 0.3.0 may have the segment open. Its waiters do not enter
    /// their slots in an object's roster, so every slot must then be searched for them.
    fn has_earlier_release(&self) -> bool;

    /// Records something that `status` reports.
    fn count(&self, statistic: Statistic);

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

    /// Runs `part`, and tells the model checker that only its result matters afterwards. The checker
    /// then merges all the ways through it, without which it could not explore three processes.
    #[inline(always)]
    fn part<T: Local>(&self, part: impl Fn() -> T) -> T {
        self.iterate((), |()| Break(part()))
    }

    /// Runs a rare branch, after which the operation does no more waiting. The real machine gives the
    /// branch a copy of itself, so that the common branch can keep the machine in registers.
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
    #[inline]
    fn used_slots(&self) -> std::ops::Range<usize> {
        let view = self.view();
        0..self.load(&view.header.slots_used).min(view.slots.len() as u64) as usize
    }
}

/// A participant's private state, which the model checker must be able to copy and compare.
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
    /// How long it is worth spinning for this signal.
    Signal(Signal),
    /// One short sleep.
    Nap,
    /// How long the first waiter lets newcomers overtake it.
    Quantum,
    /// How long a runnable participant may take to respond before others stop waiting for it.
    Grace,
    /// A sleep that should end in a wake-up. Its timer matters only if a peer died or stopped while
    /// passing one on. It grows with the number of waiters ahead.
    Patience(usize),
    /// As `Patience`, for a sleep whose wake-up may also be lost because no barrier was made, and a
    /// store stayed in a processor's buffer for microseconds.
    Unsure,
}

/// What one participant waits for another to do, on an object that nobody holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Signal {
    /// To notify, to change a value or to send a message.
    News,
    /// To finish with a message, which leaves room for another.
    Room,
}

/// Who goes first in a waitlist, from last to first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rank {
    /// The waiter has held the object lately. It gains most from letting a running holder go on, so it
    /// is the one that waits for that.
    #[default]
    Frequent,
    /// It has not held the object lately.
    Occasional,
    /// It has this real-time priority, or has been lent it.
    RealTime(u8),
}

impl Rank {
    /// What a waiter subtracts from its ticket. Because the rank is part of the ticket, processes of
    /// release 0.1.0, which know no ranks, keep to the same order.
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
    /// That of anybody who sends or receives on this message queue.
    Members,
}

/// What should come of a run of entries by one participant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Streak {
    /// Nothing.
    #[default]
    GoOn,
    /// The run is long and nobody waits, but the process has yet to [prepare](Policy::prepare_residency).
    Prepare,
    /// The run is long and nobody waits, so the participant should become the resident.
    Reside,
    /// The run has kept a waiter out for too long.
    GiveWay,
}

/// A step of a protocol that the policy learns from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Moment {
    /// The participant has found that it has to wait.
    Blocked,
    /// It is about to show itself in a waitlist.
    Listed,
    /// It has found that others passed it over, and has taken its place back.
    PassedOver,
    /// It has left the waitlist in which it waited for its turn.
    Unlisted,
    /// It has given a signal.
    Signalled(Signal),
    /// Its timed write came too late.
    Late,
}

/// Something that `status` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Statistic {
    /// The owner of `y` enters, alone or to admit readers.
    SlowEntry,
    /// An acquisition has to wait.
    Contended,
    /// A try or a timed wait ends without the object.
    Refused,
    /// This participant has died or abandoned the object, perhaps inside.
    Departed(Id),
    /// An entry finds that its predecessor died inside.
    OwnerDied,
    /// A timed write is in time.
    TimedWrite,
    /// A timed write is late, or registers that a late write left stuck are reset.
    TimingFailure,
    /// A living resident is asked to leave.
    Revocation,
    /// A message goes back to its queue.
    Redelivery,
}

/// Why a participant did not get in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Refusal {
    /// Its time ran out, or it was interrupted.
    GaveUp,
    /// It would wait for itself.
    AlreadyHeld,
}
