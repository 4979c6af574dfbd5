//! The real [`Machine`].

mod crowd;
mod priority;
mod signal;
mod sleep;
mod streak;
pub mod tuning;
mod waiters;

use crate::algorithms::machine::{Event, Local, Machine, Memory, Rank, Span, Streak, Watch};
use crate::algorithms::parking;
use crate::liveness::life;
use crate::process::OpenObject;
use crate::process::fence;
use crate::sys::clock::{self, monotonic_ns, random};
use crate::sys::futex::Futex;
use crate::{Result, Wait};
use deltalock_layout::{Id, Loan, Registers, Slot, View, Word};
use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{compiler_fence, fence};

/// Real memory.
pub struct Plain;

impl Memory for Plain {
    #[inline]
    fn load(&self, word: &Word) -> u64 {
        // SeqCst: the protocols are checked against a total order of loads and fenced stores.
        word.load(SeqCst)
    }

    #[inline]
    fn store(&self, word: &Word, value: u64) {
        // Release keeps earlier accesses before it. The compiler fence keeps later ones after it in
        // the instruction stream, which is the order that a barrier or a death then exposes.
        word.store(value, Release);
        compiler_fence(SeqCst);
    }
}

/// One operation of one participant on one object.
#[derive(Clone)]
pub struct Operation<'a> {
    object: &'a OpenObject,
    /// The object's. Every store would make the compiler fetch them from there again.
    registers: &'a Registers,
    tag: u64,
    slots: &'a [Slot],
    wait: &'a Wait<'a>,
    me: Id,
    /// Whether the participant is a thread, which may become a resident.
    may_reside: bool,
    /// 0 until the clock is first needed, and 1 once the wait has been interrupted.
    deadline: Cell<u64>,
    /// Timed writes that have failed; each doubles the window.
    misses: Cell<u8>,
    /// Sleeps that have run out.
    timeouts: Cell<u8>,
    /// Whether it has failed to lend its priority.
    is_unlent: Cell<bool>,
    /// The holder's time on a core when that was last looked at, and when that was.
    holder_time: Cell<(u64, u64)>,
}

impl<'a> Operation<'a> {
    #[inline]
    pub fn new(object: &'a OpenObject, me: Id, wait: &'a Wait<'a>) -> Self {
        let (deadline, misses, timeouts, is_unlent, holder_time) = Default::default();
        let registers = &object.record.registers;
        Self {
            object,
            registers,
            tag: object.tag,
            slots: object.process.view().slots,
            wait,
            me,
            may_reside: false,
            deadline,
            misses,
            timeouts,
            is_unlent,
            holder_time,
        }
    }

    /// For a thread, which may become a resident when it exits. The caller has the object's
    /// tag, registers and slots nearer to hand.
    #[inline]
    pub fn by_holder(
        object: &'a OpenObject,
        (tag, registers, slots): (u64, &'a Registers, &'a [Slot]),
        me: Id,
    ) -> Self {
        Self { tag, registers, slots, may_reside: true, ..Self::new(object, me, &Wait::FOREVER) }
    }

    /// For the calling thread, which will not wait.
    pub fn by_thread(object: &'a OpenObject) -> Result<Self> {
        Ok(Self::new(object, object.me()?, &Wait::FOREVER))
    }

    /// For an operation that needs no slot.
    pub fn by_nobody(object: &'a OpenObject) -> Result<Self> {
        object.check_current().map(|()| Self::new(object, Id::NONE, &Wait::FOREVER))
    }

    /// Goes on under another id, with the same deadline.
    pub fn continued_as(self, me: Id) -> Self {
        Self { me, ..self }
    }

    /// Whether the object was last signalled from the core that this thread runs on.
    pub fn is_signalled_from_this_core(&self) -> bool {
        signal::is_from_this_core(self.registers)
    }

    /// The other participant that last signalled this condition variable. Relaxed: it is advice.
    pub fn last_signaller(&self) -> Option<Id> {
        Some(Id::of(self.registers.last.load(Relaxed))).filter(|&who| who != self.me)
    }

    /// Remembers that the calling thread has the object now.
    #[inline(always)]
    pub fn note_held(&self) {
        streak::note_held(self.registers, self.tag());
    }

    fn deadline(&self) -> u64 {
        if self.deadline.get() == 0 {
            self.deadline.set(monotonic_ns().saturating_add(self.wait.nanos));
        }
        self.deadline.get()
    }

    fn nanos(&self, span: Span) -> u64 {
        let delta = || {
            self.object.shape.assumed_delta_ns().unwrap_or_else(|| {
                let doubled = tuning::delta_ns(self.view().header) << self.misses.get().min(20);
                doubled.min(tuning::LONGEST_WINDOW_NS)
            })
        };
        match span {
            Span::Delta => delta(),
            Span::TwoDeltas => delta().saturating_mul(2),
            Span::Estimate(units) => {
                units.saturating_mul(tuning::ESTIMATE_UNIT_NS).min(tuning::LONGEST_WINDOW_NS)
            }
            Span::Nanos(nanos) => nanos,
            Span::Spin => tuning::SPIN_NS,
            Span::Answer => delta() + tuning::SPIN_NS,
            Span::Signal => tuning::SIGNAL_SPIN_NS.min(self.wait.nanos),
            Span::Unsure => tuning::patience_ns(0, 0),
            Span::Nap => tuning::NAP_NS,
            Span::Quantum => tuning::QUANTUM_NS,
            Span::Grace => tuning::GRACE_NS,
            Span::Patience(ahead) => tuning::patience_ns(ahead, self.timeouts.get().into()),
        }
    }
}

impl Memory for Operation<'_> {
    #[inline]
    fn load(&self, word: &Word) -> u64 {
        Plain.load(word)
    }

    #[inline]
    fn store(&self, word: &Word, value: u64) {
        Plain.store(word, value);
    }
}

/// A locked instruction is a full fence on x86. Elsewhere SeqCst does not order it with plain stores.
#[inline]
fn fenced<T>(result: T) -> T {
    if !cfg!(any(target_arch = "x86", target_arch = "x86_64")) {
        fence(SeqCst);
    }
    result
}

// SeqCst on every write below: each is one side of a store-then-load handshake with a peer.
impl Machine for Operation<'_> {
    /// When it ends on the monotonic clock.
    type Timer = u64;

    #[inline]
    fn me(&self) -> Id {
        self.me
    }

    #[inline]
    fn view(&self) -> &View<'_> {
        self.object.process.view()
    }

    #[inline]
    fn registers(&self) -> &Registers {
        self.registers
    }

    #[inline]
    fn tag(&self) -> u64 {
        self.tag
    }

    #[inline]
    fn slot(&self, who: Id) -> &Slot {
        self.slots.get(who.slot()).unwrap_or_else(|| self.view().slot(who.slot()))
    }

    #[inline]
    fn store_fenced(&self, word: &Word, value: u64) {
        word.store(value, SeqCst);
        fenced(());
    }

    #[inline]
    fn cas(&self, word: &Word, old: u64, new: u64) -> bool {
        fenced(word.compare_exchange(old, new, SeqCst, SeqCst).is_ok())
    }

    #[inline]
    fn swap(&self, word: &Word, value: u64) -> u64 {
        fenced(word.swap(value, SeqCst))
    }

    #[inline]
    fn add(&self, word: &Word, amount: u64) -> u64 {
        fenced(word.fetch_add(amount, SeqCst))
    }

    fn barrier(&self, resident: Id) -> bool {
        // Relaxed: a statistic.
        self.object.record.counters.barriers.fetch_add(1, Relaxed);
        let process = &self.object.process;
        let loan = (self.priority() != 0).then(|| &self.slot(self.me).loan);
        fence::force(&process.peers, resident, process.is_ours(resident), loan)
    }

    fn coin(&self) -> bool {
        random() & 1 != 0
    }

    #[inline]
    fn alive(&self, who: Id) -> bool {
        life::alive(self.view(), who)
    }

    fn verify(&self, watch: Watch) -> bool {
        self.mark_gone(watch)
    }

    fn timer(&self, span: Span) -> u64 {
        let nanos = self.nanos(span);
        monotonic_ns().saturating_add(nanos)
    }

    fn expired(&self, timer: u64) -> bool {
        monotonic_ns() > timer
    }

    fn delay(&self, span: Span) {
        match self.nanos(span) {
            short @ ..=tuning::LONGEST_SPIN_NS => tuning::idle(short),
            long => clock::sleep(long),
        }
    }

    #[inline]
    fn gave_up(&self) -> bool {
        self.wait.nanos == 0
            || self.deadline.get() == 1
            || (!self.wait.is_endless() && self.expired(self.deadline()))
    }

    fn lease_end(&self, nanos: u64) -> u64 {
        monotonic_ns().saturating_add(nanos).clamp(1, u64::MAX - 1)
    }

    fn lease_over(&self, who: Id, end: u64) -> bool {
        self.lease_left(who, end) == 0
    }

    fn spin(&self, span: Span, ready: impl Fn() -> bool) -> bool {
        if ready() {
            return true;
        }
        let spin_for = |nanos| {
            let end = monotonic_ns() + nanos;
            while !ready() {
                if self.expired(end) {
                    return false;
                }
                std::hint::spin_loop();
            }
            true
        };
        match span {
            Span::Spin if self.has_real_time_users() && self.priority() == 0 => false,
            Span::Signal => {
                signal::spin_if_worthwhile(self.registers, || spin_for(self.nanos(span)))
            }
            _ => spin_for(self.nanos(span).min(tuning::LONGEST_SPIN_NS)),
        }
    }

    fn poll<T: Local>(&self, test: impl Fn() -> Result<T, Id>) -> Option<T> {
        test().ok().or_else(|| self.keep_polling(test))
    }

    fn sleep(&self, word: &Word, expected: u64, watch: Watch, span: Span) {
        let ran_out = self.sleep_on(Futex::low_half(word, expected), watch, self.nanos(span));
        // A callback that waits for something else cuts every sleep short, and so stands for the timer.
        self.woke(ran_out || self.load(word) == parking::QUIET, watch, span);
    }

    fn wake(&self, word: &Word) -> bool {
        Futex::low_half(word, 0).wake()
    }

    #[inline(always)]
    fn aside<T>(&self, branch: impl FnOnce(&Self) -> T) -> T {
        branch(&self.clone())
    }

    fn borrower(&self, holder: Id) -> Option<u32> {
        self.futex_for(holder)
    }

    fn lend(&self, word: &Word, _: Loan, holder: Id, span: Span) -> bool {
        self.sleep_lending(word, holder, span)
    }

    fn repay(&self, word: &Word, _: Loan) {
        Futex::low_half(word, 0).unlock_pi();
    }

    fn has_held_lately(&self) -> bool {
        (streak::has_held_lately(self.registers, self.tag()) && !self.has_real_time_users())
            || waiters::has_unranked(self.view(), self.tag())
    }

    fn holds_part_elsewhere(&self) -> bool {
        self.wait.holds_part
    }

    fn rank(&self) -> Rank {
        let waited = || monotonic_ns().saturating_sub(self.load(&self.slot(self.me).wait.since));
        match self.priority() {
            0 if waited() < tuning::PROMOTION_NS
                || waiters::has_unranked(self.view(), self.tag()) =>
            {
                Rank::Frequent
            }
            0 => Rank::Occasional,
            priority => {
                self.note_real_time_user();
                Rank::RealTime(priority)
            }
        }
    }

    fn crowded(&self) -> bool {
        crowd::is_crowded(self.registers())
    }

    fn is_overdue(&self) -> bool {
        waiters::overdue(self.view(), self.registers, self.tag()) == Some(true)
    }

    fn seems_stopped(&self, who: Id) -> bool {
        waiters::seems_stopped(&self.object.process.peers, who)
    }

    #[inline(always)]
    fn streak(&self) -> Streak {
        self.note_held();
        match streak::extend(self.registers(), self.me) {
            Some(length) => streak::review(self.object, length, self.may_reside),
            None => Streak::GoOn,
        }
    }

    fn prepare_residency(&self) {
        self.object.process.prepare_residency();
    }

    #[inline(always)]
    fn count(&self, event: Event) {
        let (counters, header) = (&self.object.record.counters, self.view().header);
        // Relaxed: statistics.
        let bump = |word: &Word| {
            word.fetch_add(1, Relaxed);
        };
        match event {
            Event::SlowEntry => {
                // No other writer: this participant owns `y`.
                let entries = &self.registers().slow_entries;
                entries.store(entries.load(Relaxed).wrapping_add(1), Relaxed);
            }
            Event::Contended => {
                bump(&counters.contended);
                // Asking costs a system call, so those who come often are asked only as they queue.
                if !streak::has_held_lately(self.registers, self.tag()) && self.priority() != 0 {
                    self.note_real_time_user();
                }
            }
            Event::Queued => {
                self.object.process.show_wait(self.me, self.wait.is_endless());
                waiters::begin(&self.slot(self.me).wait, self.me);
            }
            Event::PassedOver => bump(&self.slot(self.me).wait.passes),
            Event::Dequeued => {
                self.registers.overtaken_since.store(0, Relaxed);
                crowd::take_turn();
            }
            Event::Signal => signal::note(self.registers, self.me),
            Event::OwnerDied => bump(&counters.owner_deaths),
            Event::TimedWrite => bump(&header.timed_writes),
            Event::TimingFailure => {
                self.misses.set(self.misses.get().saturating_add(1));
                bump(&counters.timing_failures);
                bump(&header.timing_failures);
                bump(&header.timed_writes);
            }
            Event::Revocation => {
                bump(&counters.revocations);
                streak::revoked(self.registers());
            }
        }
    }
}
