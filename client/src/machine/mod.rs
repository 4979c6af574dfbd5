//! The real [`Machine`], on which the protocols of `algorithms` run.
//!
//! An [`Operation`] lasts for one call of the public API. This file gives it memory, and the others
//! give it the rest:
//!
//! | File | Job |
//! |---|---|
//! | [`kernel`] | Time and sleep: the one place where a waiter sleeps, and where its caller's limit ends that |
//! | [`lending`] | Real-time priority: having it, and lending it |
//! | [`policy`] | Ranks, spinning and residency |
//! | [`statistics`] | What `status` reports |

mod kernel;
mod lending;
mod policy;
mod statistics;

use crate::algorithms::machine::{Machine, Memory, Statistic, load_each, store_each};
use crate::process::{OpenObject, releases};
use crate::sys::copy;
use crate::{Result, Wait};
use deltalock_layout::{Id, Object, Registers, Slot, View, Word};
use std::cell::Cell;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::sync::atomic::{compiler_fence, fence};

/// Copies of up to this many bytes go a word at a time, which the compiler can unroll.
const SHORT_COPY: usize = 128;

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

    #[inline(always)]
    fn load_bytes(&self, words: &[Word], bytes: &mut [u8]) {
        if bytes.len() <= SHORT_COPY {
            load_each(self, words, bytes)
        } else {
            copy::out_of(words, bytes)
        }
    }

    #[inline(always)]
    fn store_bytes(&self, words: &[Word], bytes: &[u8]) {
        if bytes.len() <= SHORT_COPY {
            store_each(self, words, bytes)
        } else {
            copy::into(words, bytes)
        }
    }
}

/// One operation of one participant on one object.
#[derive(Clone)]
pub struct Operation<'a> {
    object: &'a OpenObject,
    /// `registers`, `tag` and `slots` could all be reached through `object`. They are copied here
    /// because every store would otherwise make the compiler fetch them again.
    registers: &'a Registers,
    tag: u64,
    slots: &'a [Slot],
    wait: &'a Wait<'a>,
    me: Id,
    /// Whether the participant is a thread, which may become a resident.
    may_reside: bool,
    progress: Progress,
}

/// What an operation learns as it waits.
#[derive(Clone, Default)]
struct Progress {
    /// When the caller's timeout passes. It is 0 until the clock is first needed.
    deadline: Cell<u64>,
    /// Whether the caller's callback has asked to give up.
    is_interrupted: Cell<bool>,
    /// Whether the callback has used this participant's slot for a wait of its own.
    was_displaced: Cell<bool>,
    /// Timed writes that have failed. Each doubles the window of the next.
    misses: Cell<u8>,
    /// Sleeps whose timer has run out. Each doubles the timer of the next.
    timeouts: Cell<u8>,
    /// The thread's own real-time priority, once the kernel has been asked.
    priority: Cell<Option<u8>>,
    /// Whether the priority that it last acted on was a loan.
    is_borrowing: Cell<bool>,
    /// Whether this wait has already been counted as one that could not lend its priority.
    is_unlent: Cell<bool>,
    /// The holder's CPU time when it was last seen to be running, and when that was.
    holder_time: Cell<(u64, u64)>,
}

impl<'a> Operation<'a> {
    #[inline]
    pub fn new(object: &'a OpenObject, me: Id, wait: &'a Wait<'a>) -> Self {
        Self {
            object,
            registers: &object.record.registers,
            tag: object.tag,
            slots: object.process.view().slots,
            wait,
            me,
            may_reside: false,
            progress: Progress::default(),
        }
    }

    /// An operation by a thread that may become the resident when it releases the lock. The caller
    /// passes the object's tag, registers and slots because it has them nearer to hand.
    #[inline]
    pub fn by_holder(
        object: &'a OpenObject,
        (tag, registers, slots): (u64, &'a Registers, &'a [Slot]),
        me: Id,
    ) -> Self {
        Self { tag, registers, slots, may_reside: true, ..Self::new(object, me, &Wait::FOREVER) }
    }

    /// For the calling thread, with no limit on its waiting.
    #[inline]
    pub fn by_thread(object: &'a OpenObject) -> Result<Self> {
        Ok(Self::new(object, object.me()?, &Wait::FOREVER))
    }

    /// For an operation that needs no slot.
    #[inline]
    pub fn by_nobody(object: &'a OpenObject) -> Result<Self> {
        object.check_current().map(|()| Self::new(object, Id::NONE, &Wait::FOREVER))
    }

    /// Goes on under another id, with the same deadline.
    pub fn continued_as(self, me: Id) -> Self {
        Self { me, ..self }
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

    #[inline(always)]
    fn load_bytes(&self, words: &[Word], bytes: &mut [u8]) {
        Plain.load_bytes(words, bytes);
    }

    #[inline(always)]
    fn store_bytes(&self, words: &[Word], bytes: &[u8]) {
        Plain.store_bytes(words, bytes);
    }
}

/// Makes the SeqCst write that gave `result` a full fence. On x86 it is one already, being a locked
/// instruction. Elsewhere SeqCst does not order it with plain stores, so a fence is added.
#[inline]
fn fenced<T>(result: T) -> T {
    if !cfg!(any(target_arch = "x86", target_arch = "x86_64")) {
        fence(SeqCst);
    }
    result
}

// SeqCst on every write below: each is one side of a store-then-load handshake with a peer.
impl Machine for Operation<'_> {
    #[inline]
    fn me(&self) -> Id {
        self.me
    }

    #[inline]
    fn view(&self) -> &View<'_> {
        self.object.process.view()
    }

    #[inline]
    fn object(&self) -> &Object {
        &self.object.record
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

    #[inline]
    fn has_earlier_release(&self) -> bool {
        releases::may_have_earlier(self.view().header)
    }

    #[inline(always)]
    fn count(&self, statistic: Statistic) {
        statistics::count(self.object, self.registers, statistic);
    }

    #[inline(always)]
    fn aside<T>(&self, branch: impl FnOnce(&Self) -> T) -> T {
        branch(&self.clone())
    }
}
