//! What processes do: the calls that `client/src/acquire` makes, with marks for the specification.

use crate::algorithms::election::{self, Incumbent};
use crate::algorithms::lock::entry::{self, Entry};
use crate::algorithms::lock::flag::Flag;
use crate::algorithms::lock::{self, resident, shared};
use crate::algorithms::machine::{Machine, Memory, Refusal, Streak};
use crate::algorithms::permits::{self, Claim, Permits};
use crate::{Grant, Mark, Replay, Wait};
use deltalock_layout::Variant;
use std::ops::ControlFlow::Continue;

/// What a holder does once it is inside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Then {
    Release,
    /// Releases, and becomes the resident.
    Reside,
    /// Releases, and reserves the lock for the first waiter.
    GiveWay,
    /// Releases as a panic does.
    Abandon,
    /// Stays for good.
    Keep,
}

/// A way to hold an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Lock(Variant),
    Read,
    /// A permit, won in this way.
    Permit(Claim),
    /// With a lease of this length, unless it is 0.
    Lead(u64),
}

/// The default lock.
pub const RESIDENT: Mode = Mode::Lock(Variant::Resident);

/// A permit of the default semaphore.
pub const PERMIT: Mode = Mode::Permit(Claim::Swap);
/// A permit by the paper's algorithm, which is also what earlier releases run.
pub const TIMED_PERMIT: Mode = Mode::Permit(Claim::Timed);

/// What a guard remembers.
#[derive(Clone, Copy, Hash)]
pub struct Held {
    entry: Entry,
    index: usize,
    fast: bool,
}

/// Acquires, holds and releases. False if it did not get in, or has been deposed.
pub fn visit(m: &Replay<'_>, mode: Mode, wait: Wait, then: Then) -> bool {
    m.part(|| acquire(m, mode, wait).is_some_and(|held| release(m, mode, held, then)))
}

/// A program of visits, one after the other.
pub fn visits(plan: &[(Mode, Wait, Then)]) -> impl Fn(&Replay<'_>) + Clone + use<> {
    let plan = plan.to_vec();
    move |m| {
        for &(mode, wait, then) in &plan {
            // A deposed id is not used again.
            if m.part(|| !visit(m, mode, wait, then) && matches!(mode, Mode::Lead(1..))) {
                break;
            }
        }
    }
}

/// A program that waits for the object and releases it, `rounds` times.
pub fn rounds(mode: Mode, rounds: usize) -> impl Fn(&Replay<'_>) + Clone + use<> {
    visits(&vec![(mode, Wait::Forever, Then::Release); rounds])
}

/// A program that acquires the object before the others start.
pub fn first_holder(mode: Mode, then: Then) -> impl Fn(&Replay<'_>) + Clone + use<> {
    move |m| {
        let held = acquire(m, mode, Wait::Forever);
        m.mark(Mark::Ready);
        if let Some(held) = held {
            release(m, mode, held, then);
        }
    }
}

/// A program that becomes the resident before the others start, and then enters `count` times.
pub fn resident(count: usize) -> impl Fn(&Replay<'_>) + Clone + use<> {
    move |m| {
        visit(m, RESIDENT, Wait::Forever, Then::Reside);
        m.mark(Mark::Ready);
        rounds(RESIDENT, count)(m);
    }
}

/// A program for when all others have gone: whatever they left behind, a `try` must succeed.
pub fn latecomer(mode: Mode) -> impl Fn(&Replay<'_>) + Clone + use<> {
    move |m| {
        if !visit(m, mode, Wait::Never, Then::Release) {
            m.mark(Mark::Failed("a try fails though nobody else is there"));
        }
    }
}

pub fn acquire(m: &Replay<'_>, mode: Mode, wait: Wait) -> Option<Held> {
    let held = match m.operation(wait, || enter(m, mode)) {
        Ok(held) => held,
        Err(Refusal::GaveUp) => return None,
        Err(Refusal::AlreadyHeld) => {
            m.mark(Mark::Failed("a process is told that it holds what it does not"));
            return None;
        }
    };
    if held.fast && held.entry.owner_died() {
        m.mark(Mark::Failed("path α finds a death"));
    }
    m.mark(Mark::Enter(Grant {
        index: held.index as u8,
        shared: mode == Mode::Read,
        token: Some(held.entry.token() as u8),
        owner_died: held.entry.owner_died(),
    }));
    Some(held)
}

fn enter(m: &Replay<'_>, mode: Mode) -> Result<Held, Refusal> {
    let (r, z) = (m.registers(), resident::z(m.slot(m.me()), m.tag()));
    let slow = |entry| Held { entry, index: 0, fast: false };
    if mode == RESIDENT && m.part(|| resident::enter_fast(m, r, z, m.me(), m.tag())) {
        return Ok(Held { fast: true, ..slow(entry::begin(m, r)) });
    }
    let unopposed = m.part(|| match mode {
        RESIDENT => resident::enter_unopposed(m).then(|| entry::begin(m, r)),
        Mode::Read => shared::enter_unopposed(m, Flag::own(m)),
        _ => None,
    });
    if let Some(entry) = unopposed {
        return Ok(slow(entry));
    }
    let is_try = matches!(mode, RESIDENT | Mode::Read) && m.is_try();
    if is_try && m.part(|| resident::other_holder(m)).is_some() {
        return Err(Refusal::GaveUp);
    }
    match mode {
        Mode::Lock(variant) => lock::enter(m, variant).map(slow),
        Mode::Read => shared::enter(m).map(slow),
        Mode::Permit(claim) => {
            let (registers, inside) = m.data().split_at(m.permits());
            let all = Permits::new(registers, claim);
            let index =
                m.part(|| m.part(|| all.enter_unopposed(m)).map_or_else(|| all.enter(m), Ok))?;
            Ok(Held { index, ..slow(permits::begin(m, &inside[index])) })
        }
        // A deposed candidate would go on under a new id, which is another process here.
        Mode::Lead(lease) => election::campaign(m, &[m.number(m.me())], lease)
            .and_then(Result::ok)
            .map(slow)
            .ok_or(Refusal::GaveUp),
    }
}

/// False if the holder turns out to have been deposed.
pub fn release(m: &Replay<'_>, mode: Mode, held: Held, then: Then) -> bool {
    if then == Then::Keep {
        return true;
    }
    let orderly = then != Then::Abandon;
    m.rest();
    m.mark(Mark::Leave { orderly });
    match then {
        Then::Reside => m.advise(Streak::Reside),
        // The streak may call for residency at any exit β.
        Then::Abandon if mode == RESIDENT && !held.fast => m.advise(Streak::Reside),
        Then::GiveWay => m.advise(Streak::GiveWay),
        _ => {}
    }
    m.operation(Wait::Forever, || exit(m, mode, held, orderly))
}

fn exit(m: &Replay<'_>, mode: Mode, held: Held, orderly: bool) -> bool {
    let r = m.registers();
    match mode {
        Mode::Lock(_) if held.fast => {
            if orderly {
                entry::finish(m, r, held.entry);
            } else {
                resident::step_down(m);
            }
            if !resident::exit_fast(m, r, resident::z(m.slot(m.me()), m.tag()), m.me()) {
                resident::acknowledge(m);
            }
        }
        Mode::Lock(variant) => lock::exit(m, variant, held.entry, orderly),
        Mode::Read => shared::exit(m, Flag::own(m)),
        Mode::Permit(_) => {
            let (registers, inside) = m.data().split_at(m.permits());
            permits::finish(m, &inside[held.index], orderly);
            permits::exit(m, &registers[held.index]);
        }
        Mode::Lead(_) => return election::resign(m, orderly).is_ok(),
    }
    true
}

/// A program that takes `count` permits at once, and gives them back.
pub fn several(claim: Claim, count: usize, wait: Wait) -> impl Fn(&Replay<'_>) + Clone {
    move |m| {
        let (registers, inside) = m.data().split_at(m.permits());
        let won = m
            .operation(wait, || Permits::new(registers, claim).enter_several(m, count))
            .unwrap_or_default();
        let begin = |index: usize| {
            let entry = permits::begin(m, &inside[index]);
            let (token, owner_died) = (Some(entry.token() as u8), entry.owner_died());
            m.mark(Mark::Enter(Grant { index: index as u8, shared: false, token, owner_died }));
            Held { entry, index, fast: false }
        };
        let holds: Vec<_> = won.into_iter().map(begin).collect();
        holds.into_iter().for_each(|held| _ = release(m, Mode::Permit(claim), held, Then::Release));
    }
}

/// An endless program that reports each change of leader.
pub fn observer(m: &Replay<'_>) {
    m.mark(Mark::Observe);
    m.iterate(None, |seen: Option<Incumbent>| {
        let now = m.operation(Wait::Forever, || election::observe(m, &seen)).flatten();
        report(m, now.as_ref());
        Continue::<(), _>(now)
    });
}

/// Tells the specification what an observer has seen.
pub fn report(m: &Replay<'_>, incumbent: Option<&Incumbent>) {
    if incumbent.is_some_and(|incumbent| incumbent.value != [m.number(incumbent.who)]) {
        m.mark(Mark::Failed("a value is reported that the leader did not proclaim"));
    }
    m.mark(Mark::Report(
        incumbent.map(|incumbent| (m.number(incumbent.who), incumbent.term as u8)),
    ));
}

/// A program that first moves into a dead process's slot, as `client/src/process/participant.rs` does.
pub fn heir(program: impl Fn(&Replay<'_>)) -> impl Fn(&Replay<'_>) {
    move |m| {
        let (view, index) = (m.view(), m.me().slot());
        let slot = view.slot(index);
        m.store_fenced(&slot.id, 0);
        let leftovers = [
            &view.waits[index],
            &slot.wake_word,
            &slot.lease_end,
            &slot.notes[0].object,
            &slot.notes[1].object,
            resident::z(slot, m.tag()),
            &view.flags(index)[0],
        ];
        for word in leftovers {
            m.store(word, 0);
        }
        m.store_fenced(&slot.id, m.me().0);
        program(m);
    }
}
