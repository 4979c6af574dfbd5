//! Leader election.

#![allow(unsafe_code)]

use crate::boundary::{Limit, bytes, cleared, close, object_name, required, run};
use crate::canceller::{self, Canceller};
use crate::segment::Segment;
use crate::status::{Code, Status, granted};
use deltalock::internal::forks;
use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// The longest value of a leader, in bytes.
pub const DELTALOCK_MAX_VALUE: usize = 1024;
// `Leader::value` has room for this many bytes and a zero byte.
const _: () = assert!(DELTALOCK_MAX_VALUE == deltalock::MAX_VALUE);

/// An office that one candidate at a time holds. When the leader resigns or its process dies, a
/// standby takes over at once.
pub struct Election(pub(crate) deltalock::Election);

/// Being the leader.
pub struct Leadership {
    pub(crate) leadership: deltalock::Leadership,
    /// The fork count of the process that won it.
    forks: u64,
}

/// Follows an election, for one thread at a time.
pub struct Observer(pub(crate) SharedObserver);

/// An observer's place in the election's history. A pending wait shares it with the handle, since
/// either may be closed first.
#[derive(Clone)]
pub struct SharedObserver(Arc<Mutex<deltalock::Observer>>);

impl SharedObserver {
    pub fn lock(&self) -> MutexGuard<'_, deltalock::Observer> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The leader as others see it.
#[repr(C)]
pub struct Leader {
    /// Its term, or 0 if there is no leader.
    term: u64,
    /// Its process id, or 0 if it is not known to be in the caller's PID namespace.
    pid: i32,
    /// The length of its value.
    length: usize,
    /// Its value, with a zero byte after it.
    value: [c_char; 1025],
}

impl From<Option<deltalock::Leader>> for Leader {
    fn from(leader: Option<deltalock::Leader>) -> Self {
        let (term, pid, value) =
            leader.map_or_else(Default::default, |it| (it.term, it.pid, it.value));
        Self {
            term,
            pid: pid.unwrap_or(0) as i32,
            length: value.len(),
            value: std::array::from_fn(|at| value.get(at).map_or(0, |&byte| byte as c_char)),
        }
    }
}

/// The value that a candidate or a leader gives.
///
/// # Safety
/// As for [`bytes`].
pub unsafe fn leader_value<'a>(value: *const c_void, length: usize) -> Status<&'a [u8]> {
    if length > DELTALOCK_MAX_VALUE {
        let message = format!("the value has {length} bytes; the limit is DELTALOCK_MAX_VALUE");
        return Err(Code::new(libc::EINVAL, message));
    }
    // SAFETY: the caller's promise is the same.
    unsafe { bytes(value, length, "value") }
}

/// # Safety
/// As for [`bytes`].
unsafe fn campaign(
    election: Option<&Election>,
    value: *const c_void,
    length: usize,
    limit: Limit,
    canceller: Option<&Canceller>,
    out: Option<&mut MaybeUninit<Option<Box<Leadership>>>>,
) -> c_int {
    run(|| {
        let (out, election) = (cleared(out)?, required(election, "election")?);
        // SAFETY: the caller vouches for them.
        let value = unsafe { leader_value(value, length) }?;
        let leadership =
            canceller::attempt(limit, canceller, |wait| election.0.campaign_with(value, wait))?;
        let owner_died = leadership.owner_died();
        *out = Some(Leadership::new(leadership));
        granted(owner_died)
    })
}

impl Leadership {
    pub fn new(leadership: deltalock::Leadership) -> Box<Self> {
        Box::new(Self { leadership, forks: forks() })
    }

    fn check(&self) -> Status {
        if self.forks != forks() {
            return Err(Code::new(
                libc::EPERM,
                "the leadership is the parent process's; campaign again",
            ));
        }
        if self.leadership.is_leader() { Ok(()) } else { Err(deltalock::Error::Deposed.into()) }
    }
}

fn in_office(leadership: Option<&Leadership>) -> Status<&deltalock::Leadership> {
    let leadership = required(leadership, "leadership")?;
    leadership.check().map(|()| &leadership.leadership)
}

fn leave(leadership: Option<Box<Leadership>>, how: fn(deltalock::Leadership)) -> c_int {
    run(|| {
        let leadership = required(leadership, "leadership")?;
        let status = leadership.check();
        how(leadership.leadership);
        status
    })
}

/// Opens an election. With a `lease_ns` of 0, a stopped leader stays in office. With 1 ms or more,
/// a leader from this handle is deposed if it lets that long pass without renewing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_election_open(
    segment: Option<&Segment>,
    name: *const c_char,
    lease_ns: u64,
    out: Option<&mut MaybeUninit<Option<Box<Election>>>>,
) -> c_int {
    run(|| {
        let (out, segment) = (cleared(out)?, required(segment, "segment")?);
        // SAFETY: the caller gives a C string or null.
        let name = &*unsafe { object_name(name) }?;
        let mut election = segment.0.election(name)?;
        if lease_ns != 0 {
            election = election.with_lease(Duration::from_nanos(lease_ns))?;
        }
        *out = Some(Box::new(Election(election)));
        Ok(())
    })
}

/// Frees the handle. Its leaderships and observers stay.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_election_close(handle: *mut Election) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |_| Ok(())) }
}

/// Waits to become the leader, with a value for others to read, such as an address. `value` may be
/// null if `length` is 0. After 0 or EOWNERDEAD the process leads, and `out` has the leadership.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_election_campaign(
    election: Option<&Election>,
    value: *const c_void,
    length: usize,
    out: Option<&mut MaybeUninit<Option<Box<Leadership>>>>,
) -> c_int {
    // SAFETY: the caller gives that many bytes, or null.
    unsafe { campaign(election, value, length, Limit::FOREVER, None, out) }
}

/// As deltalock_election_campaign, but gives EBUSY instead of waiting.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_election_try_campaign(
    election: Option<&Election>,
    value: *const c_void,
    length: usize,
    out: Option<&mut MaybeUninit<Option<Box<Leadership>>>>,
) -> c_int {
    // SAFETY: the caller gives that many bytes, or null.
    unsafe { campaign(election, value, length, Limit::Try, None, out) }
}

/// As deltalock_election_campaign, but gives ETIMEDOUT after `timeout_ns`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_election_campaign_timeout(
    election: Option<&Election>,
    value: *const c_void,
    length: usize,
    timeout_ns: u64,
    out: Option<&mut MaybeUninit<Option<Box<Leadership>>>>,
) -> c_int {
    // SAFETY: the caller gives that many bytes, or null.
    unsafe { campaign(election, value, length, Limit::Nanos(timeout_ns), None, out) }
}

/// As deltalock_election_campaign_timeout, but gives ECANCELED once `canceller`, unless it is null,
/// has been cancelled.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_election_campaign_cancellable(
    election: Option<&Election>,
    value: *const c_void,
    length: usize,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
    out: Option<&mut MaybeUninit<Option<Box<Leadership>>>>,
) -> c_int {
    // SAFETY: the caller gives that many bytes, or null.
    unsafe { campaign(election, value, length, Limit::Nanos(timeout_ns), canceller, out) }
}

/// Stores who leads now. If nobody does, the result is 0 and so is the term.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_election_leader(
    election: Option<&Election>,
    leader: Option<&mut MaybeUninit<Leader>>,
) -> c_int {
    run(|| {
        required(leader, "leader")?.write(required(election, "election")?.0.leader()?.into());
        Ok(())
    })
}

/// Stores the term, which is greater than every earlier leader's and so serves as a fencing token.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_leadership_term(
    leadership: Option<&Leadership>,
    term: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    run(|| {
        required(term, "term")?.write(required(leadership, "leadership")?.leadership.term());
        Ok(())
    })
}

/// Gives 0 while in office, ESTALE once the lease has run out, and EPERM in a forked child. So do
/// the other functions that act on a leadership.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_leadership_check(leadership: Option<&Leadership>) -> c_int {
    run(|| in_office(leadership).map(drop))
}

/// Restarts the lease, if there is one.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_leadership_renew(leadership: Option<&Leadership>) -> c_int {
    run(|| Ok(in_office(leadership)?.renew()?))
}

/// Has a thread of the library renew the lease from now on, if there is one. The leader is then
/// deposed if its whole process is stopped, but no longer if only its own thread hangs.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_leadership_keep_renewing(leadership: Option<&Leadership>) -> c_int {
    run(|| Ok(in_office(leadership)?.keep_renewing()?))
}

/// Waits until the lease has run out, and then gives 0, as it does at once in a forked child. It
/// gives ETIMEDOUT after `timeout_ns`, and ECANCELED once `canceller`, unless it is null, has been
/// cancelled. The wait must have returned before the leader resigns.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_leadership_wait_lost(
    leadership: Option<&Leadership>,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
) -> c_int {
    run(|| {
        let leadership = &required(leadership, "leadership")?.leadership;
        canceller::attempt(Limit::Nanos(timeout_ns), canceller, |wait| {
            Ok(leadership.wait_lost(wait).then_some(()))
        })
    })
}

/// Changes the value that others see, in the same term.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_leadership_proclaim(
    leadership: Option<&Leadership>,
    value: *const c_void,
    length: usize,
) -> c_int {
    // SAFETY: the caller gives that many bytes, or null.
    run(|| Ok(in_office(leadership)?.proclaim(unsafe { leader_value(value, length) }?)?))
}

/// Leaves office. It frees the leadership whatever the result.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_leadership_resign(leadership: Option<Box<Leadership>>) -> c_int {
    leave(leadership, deltalock::Leadership::resign)
}

/// Resigns as if by dying: the next leader gets EOWNERDEAD.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_leadership_abandon(leadership: Option<Box<Leadership>>) -> c_int {
    leave(leadership, deltalock::Leadership::abandon)
}

/// Starts to follow an election.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_observer_open(
    election: Option<&Election>,
    out: Option<&mut MaybeUninit<Option<Box<Observer>>>>,
) -> c_int {
    run(|| {
        let out = cleared(out)?;
        let observer = Mutex::new(required(election, "election")?.0.observe());
        *out = Some(Box::new(Observer(SharedObserver(Arc::new(observer)))));
        Ok(())
    })
}

/// The first call stores who leads now. Each later one waits for a change, or gives ETIMEDOUT after
/// `timeout_ns`. Changes that come faster than the calls are merged.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_observer_next(
    observer: Option<&mut Observer>,
    timeout_ns: u64,
    leader: Option<&mut MaybeUninit<Leader>>,
) -> c_int {
    deltalock_observer_next_cancellable(observer, timeout_ns, None, leader)
}

/// As deltalock_observer_next, but gives ECANCELED once `canceller`, unless it is null, has been
/// cancelled.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_observer_next_cancellable(
    observer: Option<&mut Observer>,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
    leader: Option<&mut MaybeUninit<Leader>>,
) -> c_int {
    run(|| {
        let (observer, leader) = (required(observer, "observer")?, required(leader, "leader")?);
        let limit = Limit::Nanos(timeout_ns);
        // The wait uses a copy, so that a child which is forked meanwhile does not find the lock taken.
        let mut after = observer.0.lock().clone();
        leader.write(canceller::attempt(limit, canceller, |wait| after.next_with(wait))?.into());
        *observer.0.lock() = after;
        Ok(())
    })
}

/// Frees the handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_observer_close(handle: *mut Observer) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |_| Ok(())) }
}
