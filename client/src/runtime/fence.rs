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

use super::life;
use super::member::Member;
use crate::sys::futex::{Futex, wait_any};
use crate::sys::process::{self, Membarrier, monotonic_ns};
use deltalock_layout::{Id, Process};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread::JoinHandle;

/// How long to wait for a fencer: a fraction of what `GLOBAL` costs.
const ANSWER_NS: u64 = 3_000_000;

/// The thread that fences this process's residents. It sleeps until asked.
pub struct Fencer {
    member: Arc<Member>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Fencer {
    /// Starts the thread and allows residency, unless membarrier or threads are denied.
    pub fn start(member: &Arc<Member>) -> Option<Self> {
        // Registering is slow once there are two threads, so then it is left to the new one.
        let probe = if process::is_single_threaded() {
            Membarrier::RegisterPrivate
        } else {
            Membarrier::Query
        };
        if !probe.call() {
            return None;
        }
        let stop = Arc::new(AtomicBool::new(false));
        let (served, stopped) = (Arc::clone(member), Arc::clone(&stop));
        let thread = process::spawn("deltalock-fence", move || serve(&served, &stopped)).ok()?;
        // Relaxed: safety does not depend on it, since `GLOBAL` needs no help.
        member.may_reside.store(true, Relaxed);
        Some(Self { member: Arc::clone(member), stop, thread: Some(thread) })
    }
}

impl Drop for Fencer {
    fn drop(&mut self) {
        // SeqCst: the thread reads the request and then this.
        self.stop.store(true, SeqCst);
        ask(&self.member.view().processes[self.member.record()]);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

/// SeqCst throughout: the revoker's store to `x`, its request, the fence, the answer and its load of
/// `z` must fall in that order.
fn serve(member: &Member, stop: &AtomicBool) {
    let record = &member.view().processes[member.record()];
    Membarrier::RegisterPrivate.call();
    loop {
        let asked = record.fences_asked.load(SeqCst);
        if stop.load(SeqCst) {
            return;
        }
        if asked != record.fences_done.load(SeqCst) {
            if !Membarrier::Private.call() {
                member.may_reside.store(false, Relaxed);
                return;
            }
            record.fences_done.store(asked, SeqCst);
            Futex::low_half(&record.fences_done, 0).wake();
        }
        Futex::low_half(&record.fences_asked, asked).wait(u64::MAX);
    }
}

/// Returns the number of the request.
fn ask(record: &Process) -> u64 {
    let request = record.fences_asked.fetch_add(1, SeqCst).wrapping_add(1);
    Futex::low_half(&record.fences_asked, 0).wake();
    request
}

/// Makes `resident` execute a fence, or sees it dead. False if neither could be done.
pub fn force(member: &Member, resident: Id) -> bool {
    if member.is_ours(resident) && Membarrier::Private.call() {
        return true;
    }
    // If the slot or the record has changed hands, the resident is dead and any answer will do.
    let record = member.process_of(resident);
    let request = ask(record);
    let end = monotonic_ns() + ANSWER_NS;
    loop {
        let done = record.fences_done.load(SeqCst);
        if done.wrapping_sub(request) as i64 >= 0 {
            return true;
        }
        let Some(death) = life::arm(member.view(), resident) else {
            life::spread_news(member.view(), resident);
            return true;
        };
        let Some(left) = end.checked_sub(monotonic_ns()) else {
            return member.bury_if_absent(resident) || Membarrier::Global.call();
        };
        wait_any(&[Futex::low_half(&record.fences_done, done), death], left);
    }
}
