//! Commands that ask for what one of their own ancestors holds.
//!
//! The ancestor usually waits for its child, so the child would wait for ever. Such a request is
//! refused, except that a reader may borrow an ancestor's shared hold.

pub mod ancestors;
pub mod records;

use crate::failure::Failure;
use crate::run::claim::Claim;
use crate::run::hold::Hold;
use deltalock::internal::{Inspector, ObjectInfo, Participant};
use nix::unistd::Pid;
use records::{Kind, Record, Records};

/// The records of this process's ancestors, the nearest first.
pub fn find(records: &Records) -> Vec<Record> {
    ancestors::all().filter_map(|ancestor| records.of(ancestor)).collect()
}

/// If the claim cannot be met while the ancestors keep these holds, this says why and what to do.
/// It ignores a claim on the wrong kind of object, which the library refuses.
pub fn conflict(name: &str, claim: Claim, records: &Records, held: &[Record]) -> Option<String> {
    let Record { owner, kind, .. } = *held.first()?;
    let permits = || held.iter().map(|record| records.permits(record.guardian)).sum::<usize>();
    let what = match (claim, kind) {
        (Claim::Exclusive | Claim::Shared, Kind::Exclusive) => "holds the lock",
        (Claim::Exclusive, Kind::Shared) => "has a shared hold, which cannot become exclusive, on",
        (Claim::Leader, Kind::Leader) => "is the leader of",
        (Claim::Permits { slots, take }, Kind::Permit) if take <= slots => {
            match slots.saturating_sub(permits()) {
                0 if slots == 1 => "holds the only slot of",
                0 => "and its ancestors hold all the slots of",
                left if left < take => "and its ancestors leave too few slots of",
                _ => return None,
            }
        }
        _ => return None,
    };
    Some(format!(
        "this command would wait for its own ancestor: process {owner} {what} {name:?}; take it \
         only once, or give the inner command another name"
    ))
}

/// A shared lock that an ancestor's guardian keeps for this process, until this process ends.
pub struct Borrowed {
    token: u64,
}

impl Hold for Borrowed {
    fn token(&self) -> u64 {
        self.token
    }

    fn owner_died(&self) -> bool {
        false
    }

    fn show(&self, _is_limited: bool) {}

    fn end(self: Box<Self>, _died: bool) {}
}

/// Joins an ancestor's shared hold, past any writer that is waiting for that hold to end.
pub fn borrow(
    segment: &str,
    name: &str,
    records: &Records,
    held: &[Record],
) -> Result<Option<Borrowed>, Failure> {
    for record in held.iter().filter(|record| record.kind == Kind::Shared) {
        if records.borrow(record.guardian)? {
            // The token does not change while a reader is inside.
            return Ok(inspect(segment, name)?.map(|object| Borrowed { token: object.token }));
        }
    }
    Ok(None)
}

/// The ancestor that this waiter waits for, if there is one. It finds ancestors that hold through
/// the library, which have no record. Such an ancestor may well let go while its child waits, so
/// the caller only warns.
pub fn awaited_ancestor(segment: &str, name: &str, waiter: Pid) -> Option<Pid> {
    let object = inspect(segment, name).ok()??;
    let id = |who: &Participant| who.pid.map(|id| Pid::from_raw(id as i32));
    object.waiters.iter().find(|who| id(who) == Some(waiter))?;
    let holders: Vec<_> = object.holders.iter().map(id).collect();
    let own: Vec<_> = ancestors::all().filter(|&id| holders.contains(&Some(id))).collect();
    let is_own = |holder: &Option<Pid>| holder.is_some_and(|id| own.contains(&id));
    own.first().copied().filter(|_| object.slots.is_none() || holders.iter().all(is_own))
}

pub fn inspect(segment: &str, name: &str) -> Result<Option<ObjectInfo>, Failure> {
    Ok(Inspector::open(segment)?.snapshot_of(|object| object.name == name)?.objects.pop())
}
