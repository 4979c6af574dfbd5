//! Taking the result of a pending wait. There is one function for each type of result.

#![allow(unsafe_code)]

use super::{Outcome, Pending};
use crate::boundary::{cleared, report, required, run};
use crate::election::{Leader, Leadership};
use crate::grant::Grant;
use crate::message::Message;
use crate::status::granted;
use std::ffi::c_int;
use std::mem::MaybeUninit;

/// Takes the result of a wait that yields nothing but its code. Like every _finish function, it
/// never blocks, gives EINPROGRESS if the wait has not ended, and otherwise gives what the blocking
/// form would have. A result can be taken once. In a forked child it gives EPERM.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_pending_finish(pending: Option<&mut Pending>) -> c_int {
    run(|| {
        let to_send = required(pending, "pending")?.finish(|outcome| match outcome {
            Outcome::Nothing => Ok(None),
            Outcome::Room(room, bytes) => Ok(Some((room, bytes))),
            other => Err(other.into()),
        })?;
        to_send.map_or(Ok(()), |(room, bytes)| Ok(room.send(&bytes)?))
    })
}

/// As deltalock_pending_finish, for a lock or permits. After 0 or EOWNERDEAD the process holds
/// them, and `out` has the grant with which to release them.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_pending_finish_grant(
    pending: Option<&mut Pending>,
    out: Option<&mut MaybeUninit<Option<Box<Grant>>>>,
) -> c_int {
    run(|| {
        let out = cleared(out)?;
        let guard = required(pending, "pending")?.finish(|outcome| match outcome {
            Outcome::Guard(guard) => Ok(guard),
            other => Err(other.into()),
        })?;
        let owner_died = guard.owner_died();
        *out = Some(Grant::new(guard));
        granted(owner_died)
    })
}

/// As deltalock_pending_finish, for a campaign. After 0 or EOWNERDEAD the process leads.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_pending_finish_leadership(
    pending: Option<&mut Pending>,
    out: Option<&mut MaybeUninit<Option<Box<Leadership>>>>,
) -> c_int {
    run(|| {
        let out = cleared(out)?;
        let leadership = required(pending, "pending")?.finish(|outcome| match outcome {
            Outcome::Leadership(leadership) => Ok(leadership),
            other => Err(other.into()),
        })?;
        let owner_died = leadership.owner_died();
        *out = Some(Leadership::new(leadership));
        granted(owner_died)
    })
}

/// As deltalock_pending_finish, for an observer. It stores who leads after the change.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_pending_finish_leader(
    pending: Option<&mut Pending>,
    leader: Option<&mut MaybeUninit<Leader>>,
) -> c_int {
    run(|| {
        let out = required(leader, "leader")?;
        let (leader, observer, after) =
            required(pending, "pending")?.finish(|outcome| match outcome {
                Outcome::Change { leader, observer, after } => Ok((leader, observer, after)),
                other => Err(other.into()),
            })?;
        *observer.lock() = after;
        out.write(leader.into());
        Ok(())
    })
}

/// As deltalock_pending_finish, for a message from a queue.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_pending_finish_message(
    pending: Option<&mut Pending>,
    out: Option<&mut MaybeUninit<Option<Box<Message>>>>,
) -> c_int {
    run(|| {
        let out = cleared(out)?;
        let message = required(pending, "pending")?.finish(|outcome| match outcome {
            Outcome::Message(message) => Ok(message),
            other => Err(other.into()),
        })?;
        *out = Some(Message::new(message));
        Ok(())
    })
}

/// As deltalock_pending_finish, for a barrier. It stores the party's `index`, unless that is null.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_pending_finish_index(
    pending: Option<&mut Pending>,
    index: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    run(|| {
        let mine = required(pending, "pending")?.finish(|outcome| match outcome {
            Outcome::Index(index) => Ok(index),
            other => Err(other.into()),
        })?;
        report(index, mine);
        Ok(())
    })
}
