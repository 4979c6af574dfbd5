//! Writing a message in place.

#![allow(unsafe_code)]

use crate::boundary::{DELTALOCK_FOREVER, Limit, cleared, close, required, run};
use crate::canceller::{self, Canceller};
use crate::queue::{Queue, full};
use crate::status::{Code, Status};
use deltalock::internal::{forks, serial};
use std::ffi::{c_int, c_void};
use std::mem::{self, MaybeUninit};

/// Room in a queue for one message, which the thread that reserved it writes in place. Unless it
/// is sent, it vanishes when it is discarded or that thread ends.
pub struct Draft {
    /// It borrows what `_queue` keeps alive, so it is declared, and dropped, first.
    draft: deltalock::Draft<'static>,
    _queue: deltalock::Queue,
    /// The thread that reserved it, and the fork count of that thread's process.
    thread: u64,
    forks: u64,
}

impl Draft {
    fn check_is_mine(&self) -> Status {
        if self.forks == forks() && self.thread == serial() {
            return Ok(());
        }
        Err(Code::new(libc::EPERM, "only the thread that reserved a draft can send or discard it"))
    }
}

fn reserve(
    queue: Option<&Queue>,
    out: Option<&mut MaybeUninit<Option<Box<Draft>>>>,
    get: impl FnOnce(&deltalock::Queue) -> Status<deltalock::Draft<'_>>,
) -> c_int {
    run(|| {
        let (out, queue) = (cleared(out)?, &required(queue, "queue")?.0);
        let draft = get(queue)?;
        // SAFETY: only the lifetime changes. A draft borrows the part of a queue that its clones
        // share, and a clone stays beside it.
        let draft =
            unsafe { mem::transmute::<deltalock::Draft<'_>, deltalock::Draft<'static>>(draft) };
        let draft = Draft { draft, _queue: queue.clone(), thread: serial(), forks: forks() };
        *out = Some(Box::new(draft));
        Ok(())
    })
}

/// Waits for room for a message of up to `size` bytes. Write them at deltalock_draft_data, and then
/// send or discard the draft. More bytes than the queue's message size give EMSGSIZE.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_reserve(
    queue: Option<&Queue>,
    size: usize,
    out: Option<&mut MaybeUninit<Option<Box<Draft>>>>,
) -> c_int {
    deltalock_queue_reserve_cancellable(queue, size, DELTALOCK_FOREVER, None, out)
}

/// As deltalock_queue_reserve, but gives EBUSY if the queue is full.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_try_reserve(
    queue: Option<&Queue>,
    size: usize,
    out: Option<&mut MaybeUninit<Option<Box<Draft>>>>,
) -> c_int {
    reserve(queue, out, |queue| queue.try_reserve(size)?.ok_or_else(full))
}

/// As deltalock_queue_reserve, but gives ETIMEDOUT after `timeout_ns`.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_reserve_timeout(
    queue: Option<&Queue>,
    size: usize,
    timeout_ns: u64,
    out: Option<&mut MaybeUninit<Option<Box<Draft>>>>,
) -> c_int {
    deltalock_queue_reserve_cancellable(queue, size, timeout_ns, None, out)
}

/// As deltalock_queue_reserve_timeout, but gives ECANCELED once `canceller`, unless it is null, has
/// been cancelled.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_reserve_cancellable(
    queue: Option<&Queue>,
    size: usize,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
    out: Option<&mut MaybeUninit<Option<Box<Draft>>>>,
) -> c_int {
    reserve(queue, out, |queue| {
        canceller::attempt(Limit::Nanos(timeout_ns), canceller, |wait| {
            queue.reserve_with(size, wait)
        })
    })
}

/// The address of the reserved bytes, or null if `draft` is null. They are aligned to 32, start as
/// whatever an earlier message left there, and may be used until the draft is sent or discarded.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_draft_data(draft: Option<&mut Draft>) -> *mut c_void {
    draft.map_or(std::ptr::null_mut(), |draft| draft.draft.as_mut_ptr().cast())
}

/// Sends the draft's first `length` bytes, and frees it. More bytes than were reserved give
/// EMSGSIZE, and a call from another thread or a forked child EPERM. After an error the draft stays.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_draft_send(draft: *mut Draft, length: usize) -> c_int {
    run(|| {
        // SAFETY: the caller gives a handle or null.
        let checked = required(unsafe { draft.as_ref() }, "draft")?;
        checked.check_is_mine()?;
        let reserved = checked.draft.len();
        if length > reserved {
            let message = format!("cannot send {length} bytes of a draft that has {reserved}");
            return Err(Code::new(libc::EMSGSIZE, message));
        }
        // SAFETY: it is a `Box`, which the caller gives up.
        let mut owned = unsafe { Box::from_raw(draft) };
        owned.draft.truncate(length);
        owned.draft.send();
        Ok(())
    })
}

/// Frees the draft and its room, and sends nothing. From another thread it gives EPERM, and the
/// draft stays. In a forked child it frees only the child's copy of the handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_draft_discard(draft: *mut Draft) -> c_int {
    let check = |draft: &Draft| if draft.forks == forks() { draft.check_is_mine() } else { Ok(()) };
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(draft, check) }
}
