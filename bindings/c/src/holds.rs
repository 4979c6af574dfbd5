//! Where guards stay between an acquire and its release, and which thread may take them out.
//!
//! A guard borrows its handle and belongs to its thread. Its borrow is stretched to `'static` here,
//! which holds because a handle refuses to close while it is held. A guard whose thread has ended,
//! or that came through `fork`, is never dropped: the kernel reports that death.

#![allow(unsafe_code)]

use crate::status::{Code, Status};
use deltalock::Guard;
use deltalock::internal::{ExitHook, forks};
use std::cell::RefCell;
use std::io;
use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// How many shared locks and permits a prepared thread can hold at once without allocating.
pub const DELTALOCK_PREPARED_HOLDS: usize = 256;

thread_local! {
    /// The calling thread's shared locks and permits. The list has no destructor, since the program's
    /// own thread destructors may still want to release them.
    static SHARES: ManuallyDrop<RefCell<Vec<SharedHold>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

static AT_END: ExitHook =
    ExitHook::new(|| SHARES.with(|shares| shares.borrow_mut().shrink_to_fit()));

struct SharedHold {
    of: *const SharedHolds,
    forks: u64,
    guard: Guard<'static>,
}

/// Counts the shared locks or permits that are held through one handle, so that it can refuse to
/// close. The low half is the count. The high half is the fork count of the process that wrote it, so
/// a child reads its parent's count as 0. Relaxed: the caller orders a close after its releases.
#[derive(Default)]
pub struct SharedHolds(AtomicU64);

impl SharedHolds {
    fn count(word: u64) -> u32 {
        if word >> 32 == forks() { word as u32 } else { 0 }
    }

    /// # Safety
    /// What `guard` borrows stays, and so does `self`, until `check_free` passes.
    pub unsafe fn keep(&self, guard: Guard<'_>) {
        // SAFETY: only the lifetime changes, which the caller vouches for.
        let guard = unsafe { mem::transmute::<Guard<'_>, Guard<'static>>(guard) };
        let one_more = |word| Some(forks() << 32 | u64::from(Self::count(word) + 1));
        let _ = self.0.fetch_update(Relaxed, Relaxed, one_more);
        // If the hook cannot be set, the list's memory leaks when the thread ends, and nothing worse.
        let _ = AT_END.arm();
        SHARES.with(|shares| {
            shares.borrow_mut().push(SharedHold { of: self, forks: forks(), guard })
        });
    }

    /// The calling thread's guard with this index.
    pub fn take(&self, index: usize) -> Option<Guard<'_>> {
        let wanted = |share: &SharedHold| {
            std::ptr::eq(share.of, self) && share.forks == forks() && share.guard.index() == index
        };
        let share = SHARES.with(|shares| {
            let mut shares = shares.borrow_mut();
            shares.iter().rposition(wanted).map(|position| shares.swap_remove(position))
        })?;
        self.0.fetch_sub(1, Relaxed);
        Some(share.guard)
    }

    pub fn check_free(&self) -> Status {
        refuse_if(Self::count(self.0.load(Relaxed)) > 0)
    }
}

/// Makes room for the calling thread's shared holds.
pub fn prepare_thread() -> io::Result<()> {
    AT_END.arm()?;
    SHARES.with(|shares| {
        let mut shares = shares.borrow_mut();
        shares.reserve(DELTALOCK_PREPARED_HOLDS);
        // The kernel supplies pages only when they are written, so write them now.
        shares.spare_capacity_mut().fill_with(MaybeUninit::zeroed);
        std::hint::black_box(shares.spare_capacity_mut());
    });
    Ok(())
}

pub fn refuse_if(held: bool) -> Status {
    if held {
        let message = "a thread holds this handle, or ended while it did; the handle stays open";
        return Err(Code::new(libc::EBUSY, message));
    }
    Ok(())
}

pub fn not_held() -> Code {
    Code::new(
        libc::EPERM,
        "this thread does not hold it; release on the thread and through the handle that acquired",
    )
}
