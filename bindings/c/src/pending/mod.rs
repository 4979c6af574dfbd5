//! Waits for event loops.
//!
//! A pending wait is a future of the Rust library, whose waker makes a descriptor readable. Those
//! futures wake their task only when they have their result, so the future is polled once to start
//! it, and again when the caller asks for that result.

#![allow(unsafe_code)]

mod bell;
mod finish;
mod start;

use crate::boundary::{cleared, close, run};
use crate::election::SharedObserver;
use crate::status::{Code, Status, check_not_inherited};
use bell::Bell;
use deltalock::internal::Room;
use deltalock::{Leader, Leadership, Observer, OwnedGuard, OwnedMessage, Result};
use std::ffi::c_int;
use std::mem::{self, MaybeUninit};
use std::pin::Pin;
use std::task::{Context, Poll};

/// A wait that a _start function began, and that goes on in the background. Poll its descriptor,
/// take its result with the _finish function that the _start function names, and close it. It is
/// for one thread at a time, and does not need the handle that started it.
pub struct Pending {
    stage: Stage,
    bell: Bell,
}

enum Stage {
    Waiting(Pin<Box<dyn Future<Output = Result<Outcome>>>>),
    Ended(Result<Outcome>),
    /// The caller has had the result.
    Finished,
}

/// What a wait has got, and its caller has not seen yet.
enum Outcome {
    Nothing,
    /// Room in a queue, and the bytes to send there.
    Room(Room, Vec<u8>),
    Guard(OwnedGuard),
    Leadership(Leadership),
    Message(OwnedMessage),
    /// A party's index at a barrier.
    Index(usize),
    /// A change of leader. `after` is a copy of `observer` that has seen the change, and replaces it
    /// once the caller has seen the change too.
    Change {
        leader: Option<Leader>,
        observer: SharedObserver,
        after: Observer,
    },
}

impl Outcome {
    /// The function that takes this kind of outcome.
    fn finisher(&self) -> &'static str {
        match self {
            Self::Nothing | Self::Room(..) => "deltalock_pending_finish",
            Self::Guard(_) => "deltalock_pending_finish_grant",
            Self::Leadership(_) => "deltalock_pending_finish_leadership",
            Self::Message(_) => "deltalock_pending_finish_message",
            Self::Index(_) => "deltalock_pending_finish_index",
            Self::Change { .. } => "deltalock_pending_finish_leader",
        }
    }

    /// Gives it back unseen, so that the next holder still hears of a death, and a message's next
    /// receiver of no further attempt.
    fn decline(self) {
        match self {
            Self::Guard(guard) => guard.put_back_unseen(),
            Self::Leadership(leadership) if leadership.owner_died() => leadership.abandon(),
            Self::Message(message) => message.put_back_unseen(),
            _ => {}
        }
    }
}

impl Pending {
    /// Runs the body of a _start function. `make` checks the arguments and gives the future.
    fn start<F: Future<Output = Result<Outcome>> + 'static>(
        out: Option<&mut MaybeUninit<Option<Box<Self>>>>,
        make: impl FnOnce() -> Status<F>,
    ) -> c_int {
        run(|| {
            let (out, future) = (cleared(out)?, make()?);
            let bell = Bell::new().map_err(|error| {
                let message = format!("cannot open a descriptor for the wait: {error}");
                Code::new(error.raw_os_error().unwrap_or(libc::EIO), message)
            })?;
            let mut pending = Box::new(Self { stage: Stage::Waiting(Box::pin(future)), bell });
            pending.poll();
            *out = Some(pending);
            Ok(())
        })
    }

    fn poll(&mut self) {
        let Stage::Waiting(future) = &mut self.stage else { return };
        let waker = self.bell.waker();
        if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            self.stage = Stage::Ended(result);
            // A future that is ready at its first poll wakes nobody.
            waker.wake();
        }
    }

    /// Takes the result of a wait that has ended. `pick` hands back an outcome that is not of its
    /// kind, which then stays for the right function to take.
    fn finish<T>(&mut self, pick: impl FnOnce(Outcome) -> Result<T, Box<Outcome>>) -> Status<T> {
        check_not_inherited(self.bell.forks, "wait")?;
        self.poll();
        match mem::replace(&mut self.stage, Stage::Finished) {
            Stage::Ended(result) => pick(result?).map_err(|outcome| {
                let right = outcome.finisher();
                self.stage = Stage::Ended(Ok(*outcome));
                Code::new(libc::EINVAL, format_args!("this wait's result is taken with {right}"))
            }),
            Stage::Finished => {
                Err(Code::new(libc::EINVAL, "this wait's result has been taken; start a new one"))
            }
            waiting => {
                self.stage = waiting;
                Err(Code::new(libc::EINPROGRESS, "the wait has not ended; poll its descriptor"))
            }
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        if let Stage::Ended(Ok(outcome)) = mem::replace(&mut self.stage, Stage::Finished) {
            outcome.decline();
        }
    }
}

/// The descriptor that becomes readable when the wait has ended, and then stays so. It is -1 if
/// `pending` is null. Give it to poll, epoll or a loop library, and neither read nor close it.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_pending_fd(pending: Option<&Pending>) -> c_int {
    pending.map_or(-1, |pending| pending.bell.fd)
}

/// Frees the handle and closes its descriptor, so take that out of your loop first. Unless the
/// result has been taken, this cancels the wait without blocking: whatever it had got goes back,
/// and a send has sent nothing. In a forked child it leaves the parent's wait alone.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_pending_close(handle: *mut Pending) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |_| Ok(())) }
}
