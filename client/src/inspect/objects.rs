//! Describing one object.

use super::participants::{Living, Participants};
use super::snapshot::BarrierInfo;
use super::{Inspector, ObjectInfo, Participant, get, history, queue};
use crate::Result;
use crate::algorithms::papers::{consensus, timed};
use crate::algorithms::signal::barrier::{Barrier, Round};
use crate::algorithms::signal::event;
use crate::holding;
use crate::name::is_storable;
use crate::shape::Shape;
use deltalock_layout::{
    Id, Kind, LINE, MAX_VALUE, Object, Registers, Slot, State, Variant, Waiting, read_bytes,
};
use std::time::Duration;

/// Describes the object at `index` of the table, or returns `None` if it is damaged. `data_left` is
/// the room that no object before it has claimed, so one that claims more is damaged too.
pub fn describe(
    inspector: &Inspector,
    participants: &Participants,
    index: usize,
    object: &Object,
    data_left: u64,
) -> Result<Option<ObjectInfo>> {
    let geometry = &inspector.0.geometry;
    let (Some(name), Some(place)) = (name(object), object.data_in_file(geometry)) else {
        return Ok(None);
    };
    let (shape, (_, lines)) = (Shape::of(object), object.data_run());
    if lines > data_left / LINE as u64
        || shape.is_some_and(|shape| {
            shape.data_lines(geometry.capacity.threads) != lines
                || shape.permits() > Id::MAX_SLOTS as u64
                || (shape.kind == Kind::Barrier
                    && !(1..=Id::MAX_SLOTS as u64).contains(&shape.parameter))
        })
        || (object.is_appended() && inspector.file_len()? < place.end)
    {
        return Ok(None);
    }
    let data = |words: usize| inspector.words(place.start as usize, words);

    let (r, counters, tag) = (&object.registers, &object.counters, index as u64 + 1);
    let sequence = get(&r.sequence);
    let mut info = ObjectInfo {
        index,
        incarnation: State(get(&object.state)).freed().0,
        name,
        kind: shape.map(|shape| shape.kind),
        algorithm: shape.map_or("unknown", |shape| shape.variant.name()),
        assumed_delta: shape.and_then(Shape::assumed_delta_ns).map(Duration::from_nanos),
        is_temporary: object.is_temporary(),
        data_bytes: lines * LINE as u64,
        slots: shape.map(Shape::permits).filter(|&permits| permits != 0),
        holders: Vec::new(),
        shared: false,
        waiters: participants.waiters(tag, get(&r.ticket)),
        resident: None,
        token: sequence >> 1,
        value: None,
        size: None,
        version: None,
        queue: None,
        is_set: None,
        barrier: None,
        owner_died: false,
        last_death: None,
        refused: get(&object.history.refused),
        entries: sequence.wrapping_sub(get(&counters.first_sequence)) >> 1,
        fast_entries: 0,
        contended: get(&counters.contended),
        owner_deaths: get(&counters.owner_deaths),
        timing_failures: get(&counters.timing_failures),
        revocations: get(&counters.revocations),
        barriers: get(&counters.barriers),
        unlent: get(&counters.unlent),
    };
    let who = |participant: &Living| participant.who.clone();
    // Who it was, should the last holder turn out to have died.
    let mut last_inside = Id::NONE;
    match shape.map(|shape| (shape.kind, shape.variant, shape.permits() as usize)) {
        Some((Kind::Lock | Kind::Mutex | Kind::Value, variant, _)) => {
            let (holders, shared) = holding::of_lock(participants, variant, r, tag);
            info.holders
                .extend(holders.into_iter().filter_map(|id| participants.living(id)).map(who));
            info.shared = shared;
            // While the word is even, the owner is on its way in or out and has no token of its own.
            let entered = Some(sequence).filter(|sequence| !shared && sequence & 1 != 0);
            info.holders.iter_mut().for_each(|holder| holder.hold.sequence = entered);
            last_inside = Id::of(get(&r.holder));
            if variant == Variant::Resident {
                last_inside = history::last_inside(r);
                let resident = participants.named_by(&r.x);
                info.resident = resident.filter(|_| get(&r.x) & Registers::REVOKING == 0).map(who);
                info.fast_entries = info.entries.saturating_sub(get(&r.slow_entries));
            }
        }
        Some((Kind::Semaphore | Kind::Renaming, _, permits)) => {
            // Each permit has a register that names its holder, and then a word that is set while
            // that holder is inside.
            let words = data(permits * 2)?;
            let holders = holding::of_permits(participants, &words[..permits]);
            for (slot, (holder, inside)) in holders.zip(&words[permits..]).enumerate() {
                match holder.and_then(|id| participants.living(id)) {
                    Some(holder) if participants.may_list_permit() => {
                        let mut holder = Participant { slot: Some(slot), ..who(holder) };
                        holder.hold.sequence = (get(inside) != 0).then_some(sequence);
                        info.holders.push(holder);
                    }
                    None if get(inside) != 0 => {
                        (info.owner_died, last_inside) = (true, Id::of(get(&words[slot])));
                    }
                    _ => {}
                }
            }
        }
        Some((Kind::Election, ..)) => {
            last_inside = Id::of(get(&r.y));
            if let Some(leader) = participants.named_by(&r.y).filter(|leader| !leader.lapsed) {
                let slot = inspector.record::<Slot>(geometry.slots, leader.id.slot())?;
                let note = &slot.notes[get(&slot.note_version) as usize % 2];
                if get(&note.object) == tag {
                    let mut leader = who(leader);
                    leader.hold.sequence = Some(sequence);
                    info.holders.push(leader);
                    info.token = get(&note.stamp);
                    info.value = Some(read_bytes(&note.bytes, get(&note.len)));
                }
            }
        }
        Some((Kind::Consensus, ..)) => {
            if let Some(len) = get(&r.holder).checked_sub(1) {
                info.value = Some(read_bytes(&data(MAX_VALUE / 8)?, len));
            }
        }
        Some((Kind::BinaryConsensus, variant, _)) => {
            let (y, disputed) = (get(&r.y), get(&r.x) != 0 && get(&r.z) != 0);
            if Id::of(y) != Id::NONE
                && (!disputed || timed::is_settled(y) || variant == Variant::AlurTaubenfeld)
            {
                info.value =
                    Some((Id::of(y).0 == consensus::encode(true)).to_string().into_bytes());
            }
        }
        Some((Kind::TestAndSet, ..)) if timed::is_settled(get(&r.y)) => {
            info.holders.extend(participants.named_by(&r.y).map(who));
        }
        Some((Kind::PairTestAndSet, ..)) => {
            for (side, owner) in [&r.holder, &r.gate].into_iter().enumerate() {
                info.holders.extend(
                    participants
                        .named_by(owner)
                        .map(|living| Participant { slot: Some(side), ..who(living) }),
                );
            }
        }
        Some((Kind::TimedRegister, ..)) => {
            info.value = (get(&r.y) & Registers::PUBLIC_VALUE)
                .checked_sub(1)
                .map(|value| value.to_string().into_bytes());
        }
        _ => {}
    }
    info.owner_died |= sequence & 1 != 0 && info.holders.is_empty();
    let observers = || participants.waiters(tag | Waiting::OBSERVER, 0);
    match shape {
        Some(Shape { kind: Kind::Value, parameter, .. }) => {
            (info.size, info.version) = (Some(parameter), data(1)?.first().map(get));
            info.waiters.extend(observers());
            // A dead writer leaves nothing to repair, and nobody is told of it.
            info.owner_died = false;
        }
        Some(Shape { kind: Kind::Queue, parameter, .. }) => {
            let start = place.start as usize;
            let dead = queue::describe(inspector, participants, start, parameter, &mut info)?;
            (info.owner_died, last_inside) = (dead.is_some(), dead.unwrap_or(Id::NONE));
            info.waiters.extend(participants.waiters(tag | Waiting::SENDER, get(&r.ticket)));
            for wait in info.waiters.iter_mut().filter_map(|who| who.wait.as_mut()) {
                (wait.is_for_change, wait.is_for_message) = (true, !wait.is_for_room);
            }
            info.waiters.extend(observers());
        }
        Some(Shape { kind: Kind::Event, .. }) => {
            let changes = get(&object.event);
            (info.is_set, info.entries) = (Some(event::is_set(changes)), changes.div_ceil(2));
            info.waiters = observers();
        }
        Some(Shape { kind: Kind::Barrier, parameter, .. }) => {
            let (parties, words) = (parameter as usize, data(parameter as usize * 2)?);
            let barrier = Barrier::new(&words, parties);
            let round = Round(get(barrier.round));
            let waiting = barrier.seats.iter().filter(|[id, number]| {
                get(number) == round.number() && participants.named_by(id).is_some()
            });
            let (waiting, is_broken) = (waiting.count(), round.is_broken());
            info.barrier = Some(BarrierInfo { parties, waiting, is_broken });
            // The registers are those of the barrier's inner lock, which is no concern of its users.
            (info.entries, info.owner_died) = (round.number(), false);
            info.waiters = observers();
        }
        _ => {}
    }
    history::bound_ages(object, &mut info.holders);
    info.last_death = match info.owner_died {
        true => Some(history::unfound_death(inspector, participants, object, last_inside)?),
        false => history::recorded_death(inspector, participants, object, &info)?,
    };
    Ok(Some(info))
}

/// The object's name, or `None` if what is stored is not a valid one.
pub fn name(object: &Object) -> Option<String> {
    let name = String::from_utf8(read_bytes(&object.name, get(&object.name_len)));
    name.ok().filter(|name| is_storable(name))
}
