//! Describing one object.

use super::participants::{Living, Participants};
use super::{Inspector, ObjectInfo, Participant, get};
use crate::Result;
use crate::algorithms::{consensus, timed};
use crate::holding;
use crate::name::is_storable;
use crate::shape::Shape;
use deltalock_layout::{
    Id, Kind, LINE, MAX_VALUE, Object, Registers, Slot, Variant, Waiting, read_bytes,
};
use std::time::Duration;

/// `None` if the object is damaged, as it is if it claims more than `data_left` bytes of data.
pub fn describe(
    inspector: &Inspector,
    participants: &Participants,
    index: usize,
    object: &Object,
    data_left: u64,
) -> Result<Option<ObjectInfo>> {
    let geometry = &inspector.0.geometry;
    let Some(name) = name(object) else { return Ok(None) };
    let (shape, start, lines) =
        (Shape::of(object), get(&object.data_start), get(&object.data_lines));
    if start.saturating_add(lines) > (geometry.capacity.data_bytes / LINE) as u64
        || lines > data_left / LINE as u64
        || shape.is_some_and(|shape| {
            shape.data_lines(geometry.capacity.threads) != lines
                || shape.permits() > Id::MAX_SLOTS as u64
        })
    {
        return Ok(None);
    }
    let data = |words: usize| inspector.words(geometry.data + start as usize * LINE, words);

    let (r, counters, tag) = (&object.registers, &object.counters, index as u64 + 1);
    let sequence = get(&r.sequence);
    let mut info = ObjectInfo {
        index,
        name,
        kind: shape.map(|shape| shape.kind),
        algorithm: shape.map_or("unknown", |shape| shape.variant.name()),
        assumed_delta: shape.and_then(Shape::assumed_delta_ns).map(Duration::from_nanos),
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
        owner_died: false,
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
    match shape.map(|shape| (shape.kind, shape.variant, shape.permits() as usize)) {
        Some((Kind::Lock | Kind::Mutex | Kind::Value, variant, _)) => {
            let (holders, shared) = holding::of_lock(participants, variant, r, tag);
            info.holders
                .extend(holders.into_iter().filter_map(|id| participants.living(id)).map(who));
            info.shared = shared;
            if variant == Variant::Resident {
                let resident = participants.named_by(&r.x);
                info.resident = resident.filter(|_| get(&r.x) & Registers::REVOKING == 0).map(who);
                info.fast_entries = info.entries.saturating_sub(get(&r.slow_entries));
            }
        }
        Some((Kind::Semaphore | Kind::Renaming, _, permits)) => {
            let words = data(permits * 2)?;
            let holders = holding::of_permits(participants, &words[..permits]);
            for (slot, (holder, inside)) in holders.zip(&words[permits..]).enumerate() {
                match holder.and_then(|id| participants.living(id)) {
                    Some(holder) if participants.may_list_permit() => {
                        info.holders.push(Participant { slot: Some(slot), ..who(holder) })
                    }
                    Some(_) => {}
                    None => info.owner_died |= get(inside) != 0,
                }
            }
        }
        Some((Kind::Election, ..)) => {
            if let Some(leader) = participants.named_by(&r.y).filter(|leader| !leader.lapsed) {
                let slot = inspector.record::<Slot>(geometry.slots, leader.id.slot())?;
                let note = &slot.notes[get(&slot.note_version) as usize % 2];
                if get(&note.object) == tag {
                    info.holders.push(who(leader));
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
    if let Some(Shape { kind: Kind::Value, parameter, .. }) = shape {
        (info.size, info.version) = (Some(parameter), data(1)?.first().map(get));
        info.waiters.extend(participants.waiters(tag | Waiting::OBSERVER, 0));
        // A dead writer leaves nothing to repair, and nobody is told of it.
        info.owner_died = false;
    }
    Ok(Some(info))
}

/// `None` if it is not a valid name.
pub fn name(object: &Object) -> Option<String> {
    let name = String::from_utf8(read_bytes(&object.name, get(&object.name_len)));
    name.ok().filter(|name| is_storable(name))
}

/// Whether reclaiming the object would lose something, as `store::reclaim` judges it.
pub fn holds_data(info: &ObjectInfo, object: &Object) -> bool {
    use Kind::{Election, Lock, Mutex, PairTestAndSet, Renaming, Semaphore};
    match info.kind {
        Some(Lock | Election | Semaphore | Renaming | PairTestAndSet | Kind::Condvar) => false,
        Some(Mutex | Kind::Value) | None => true,
        Some(_) => Id::of(get(&object.registers.y)) != Id::NONE,
    }
}
