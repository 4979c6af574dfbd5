//! A lock or permits that a pending wait got for the process.

#![allow(unsafe_code)]

use crate::boundary::{required, run};
use crate::status::{Code, check_not_inherited};
use deltalock::OwnedGuard;
use deltalock::internal::forks;
use std::ffi::c_int;
use std::mem::MaybeUninit;

/// A lock or permits that a pending wait got. They belong to the process, so any thread may release
/// them, and only the end of the process counts as a death. A mutex's data stays at its address
/// only while the lock's handle is open, so keep that open too.
pub struct Grant {
    guard: OwnedGuard,
    /// The fork count of the process that got it.
    forks: u64,
}

impl Grant {
    pub fn new(guard: OwnedGuard) -> Box<Self> {
        Box::new(Self { guard, forks: forks() })
    }
}

fn end(grant: Option<Box<Grant>>, how: fn(OwnedGuard)) -> c_int {
    run(|| {
        let grant = required(grant, "grant")?;
        check_not_inherited(grant.forks, "grant")?;
        how(grant.guard);
        Ok(())
    })
}

/// The fencing token, which is greater than every earlier holder's. It is 0 if `grant` is null.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_grant_token(grant: Option<&Grant>) -> u64 {
    grant.map_or(0, |grant| grant.guard.token())
}

/// Stores the index of the grant's permit number `nth`, counted from 0 in rising order. A lock has
/// the one index 0.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_grant_index(
    grant: Option<&Grant>,
    nth: usize,
    index: Option<&mut MaybeUninit<usize>>,
) -> c_int {
    run(|| {
        let (all, index) = (required(grant, "grant")?.guard.indices(), required(index, "index")?);
        let count = all.len();
        let missing =
            || Code::new(libc::EINVAL, format!("`nth` is {nth}, and must be below {count}"));
        index.write(*all.get(nth).ok_or_else(missing)?);
        Ok(())
    })
}

/// Releases what was granted, and frees the handle. In a forked child it only frees the child's
/// copy of the handle, and gives EPERM.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_grant_release(grant: Option<Box<Grant>>) -> c_int {
    end(grant, drop)
}

/// As deltalock_grant_release, but as if by dying: the next holder gets EOWNERDEAD, unless this
/// grant was for shared use.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_grant_abandon(grant: Option<Box<Grant>>) -> c_int {
    end(grant, OwnedGuard::abandon)
}
