//! Forcing a fence on a resident in another process.
//!
//! `membarrier(GLOBAL_EXPEDITED)` is made for this, and cannot be trusted: Linux decides which CPUs
//! to interrupt from a per-CPU copy of the registration, and does not refresh that copy when a CPU
//! goes back to the address space that it last ran. After a sibling thread exits, or a registration
//! on another CPU, the call returns without having interrupted a running resident.
//!
//! | The resident is | Its fence comes from |
//! |---|---|
//! | in the revoker's process | the revoker's `PRIVATE_EXPEDITED` |
//! | in a process that is running | `PRIVATE_EXPEDITED` by that process's fencer thread, on request |
//! | in a process that does not answer | the revoker's `GLOBAL`, which waits out an RCU grace period |

use super::record::Record;
use super::{helper, releases};
use crate::algorithms::waiting::slot_set::SlotSet;
use crate::liveness::life;
use crate::liveness::peers::Peers;
use crate::sys::clock::monotonic_ns;
use crate::sys::fork::forks;
use crate::sys::futex::{Futex, wait_any};
use crate::sys::membarrier::Membarrier;
use crate::sys::procfs;
use crate::sys::robust::WAITERS;
use crate::sys::thread::{self, Thread};
use crate::tuning::FENCER_ANSWER_NS;
use deltalock_layout::{Id, ProcessRecord};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// Whether this process has a fencer that serves requests. The word is the fork count + 1 while it has,
/// so a forked child sees that it has none. SeqCst: the fencer reads the count of requests and then
/// this word, so it cannot see the request that `Fencer::drop` makes without seeing that it must stop.
#[derive(Default)]
pub struct State(AtomicU64);

impl State {
    pub fn is_serving(&self) -> bool {
        self.0.load(SeqCst) == forks() + 1
    }

    fn set(&self, serving: bool) {
        self.0.store(if serving { forks() + 1 } else { 0 }, SeqCst);
    }
}

/// The thread that fences this process's residents. It sleeps until asked.
pub struct Fencer {
    record: Arc<Record>,
    state: Arc<State>,
    _thread: Thread,
}

impl Fencer {
    /// `None` if membarrier or threads are denied.
    pub fn start(record: &Arc<Record>, state: &Arc<State>) -> Option<Self> {
        // Registering for membarrier takes milliseconds once a process has two threads. So the caller
        // registers only if it is the sole thread. Otherwise it only checks that the call is allowed,
        // and the fencer thread registers.
        let alone = procfs::thread_count() == Some(1);
        if !if alone { Membarrier::RegisterPrivate } else { Membarrier::Query }.call() {
            return None;
        }
        state.set(true);
        let lent = (Arc::clone(record), Arc::clone(state));
        let thread = helper::spawn(helper::FENCER, move || serve(&lent.0, &lent.1));
        let thread = thread.inspect_err(|_| state.set(false)).ok()?;
        // The fencer must not keep its creator's priority and core. A real-time resident that polls
        // would never let a thread of the same priority run there.
        thread.set_free();
        Some(Self { record: Arc::clone(record), state: Arc::clone(state), _thread: thread })
    }
}

impl Drop for Fencer {
    fn drop(&mut self) {
        self.state.set(false);
        ask(self.record.get());
    }
}

/// The body of the fencer thread. It answers each request by making all threads of this process execute
/// a fence.
///
/// SeqCst throughout: the revoker's store to `x`, its request, the fence, the answer and its load of
/// `z` must fall in that order.
fn serve(record: &Record, state: &State) {
    let ProcessRecord { fences_asked, fences_done, .. } = record.get();
    Membarrier::RegisterPrivate.call();
    loop {
        let asked = fences_asked.load(SeqCst);
        if !state.is_serving() {
            return;
        }
        // Another process may have taken the record over. The requests are then for that process, and
        // this one must not answer them.
        if record.is_ours() {
            record.get().fencer.store(thread::id().into(), SeqCst);
            if asked != fences_done.load(SeqCst) {
                if !Membarrier::Private.call() {
                    record.get().fencer.store(0, SeqCst);
                    return state.set(false);
                }
                fences_done.store(asked, SeqCst);
                Futex::low_half(fences_done, 0).wake();
                repay(record);
            }
        }
        Futex::low_half(fences_asked, asked).wait(u64::MAX);
    }
}

/// Ends every loan of priority to the calling fencer thread, which wakes the lenders. SeqCst: see
/// `serve`.
fn repay(record: &Record) {
    let view = record.view();
    let lenders = SlotSet::of(record.get().lenders.swap(0, SeqCst));
    let lenders = if releases::may_have_earlier(view.header) { SlotSet::ALL } else { lenders };
    let used = view.slots.len().min(view.header.slots_used.load(SeqCst) as usize);
    for slot in lenders.below(used).map(|index| view.slot(index)) {
        if slot.loan.load(SeqCst) == u64::from(thread::id() | WAITERS) {
            Futex::low_half(&slot.loan, 0).unlock_pi();
        }
    }
}

/// Asks the record's fencer for a fence, and returns the number of the request. SeqCst: see `serve`.
fn ask(record: &ProcessRecord) -> u64 {
    let request = record.fences_asked.fetch_add(1, SeqCst).wrapping_add(1);
    Futex::low_half(&record.fences_asked, 0).wake();
    request
}

/// Makes `resident` execute a fence, or finds that it is dead. Returns false if neither could be done.
/// A real-time caller gives its slot as `lender`, and the fencer then runs with the caller's priority.
/// SeqCst: see `serve`.
pub fn force(peers: &Peers, resident: Id, is_ours: bool, lender: Option<usize>) -> bool {
    if is_ours && Membarrier::Private.call() {
        return true;
    }
    // If the slot or the record has changed hands, the resident is dead and any answer will do.
    let record = peers.record_of(resident);
    let fencer = record.fencer.load(SeqCst) as u32;
    let slot = peers.view().slot(resident.slot());
    let is_near = life::thread_id(slot, resident, peers.pid_namespace.load(SeqCst)).is_some();
    // The loan comes before the request, so that the answer ends it.
    let loan = lender.filter(|_| fencer != 0 && is_near).map(|lender| {
        let loan = &peers.view().slot(lender).loan;
        loan.store((fencer | WAITERS).into(), SeqCst);
        record.lenders.fetch_or(SlotSet::EMPTY.with(lender).bits(), SeqCst);
        loan
    });
    let request = ask(record);
    let end = monotonic_ns() + FENCER_ANSWER_NS;
    if let Some(loan) = loan {
        let _ = Futex::low_half(loan, 0).lock_pi(end);
        loan.store(0, SeqCst);
    }
    loop {
        let done = record.fences_done.load(SeqCst);
        if done.wrapping_sub(request) as i64 >= 0 {
            return true;
        }
        let Some(death) = life::watch(peers.view(), resident) else {
            life::wake_watchers(peers.view(), resident);
            return true;
        };
        let Some(left) = end.checked_sub(monotonic_ns()) else {
            return peers.mark_dead_if_gone(resident) || Membarrier::Global.call();
        };
        wait_any(&[Futex::low_half(&record.fences_done, done), death], left);
    }
}
