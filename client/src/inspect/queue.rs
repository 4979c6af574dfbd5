//! Describing a message queue.
//!
//! A queue keeps no counts, which would slow its users, so the reader adds up the cells' states. Those
//! lie together, one word for each cell. Of the cells themselves it reads only the headers of those
//! that a receiver has, and never a message.

use super::participants::Participants;
use super::snapshot::{HeldMessage, QueueInfo};
use super::{Inspector, ObjectInfo, Participant, get};
use crate::Result;
use crate::algorithms::messages::State;
use crate::algorithms::messages::cells::Cells;
use crate::algorithms::messages::state::Ticket;
use deltalock_layout::{Id, QueueLayout};

/// How many states one system call reads.
const BATCH: usize = 8192;

/// Fills in the queue whose data begins at the offset `start` of the file. Returns a dead receiver
/// whose message has not gone back yet, if there is one.
pub fn describe(
    inspector: &Inspector,
    participants: &Participants,
    start: usize,
    parameter: u64,
    info: &mut ObjectInfo,
) -> Result<Option<Id>> {
    let layout = QueueLayout::new(parameter, inspector.0.geometry.capacity.threads);
    let words = |first: usize, count| inspector.words(start + first * 8, count);
    let (capacity, message_size) = QueueLayout::sizes(parameter);
    let redeliveries = std::mem::take(&mut info.revocations);
    let mut queue = QueueInfo { capacity, message_size, redeliveries, ..QueueInfo::default() };
    let mut dead_receiver = None;

    let mut count_taken = |queue: &mut QueueInfo, cell: usize, owner: Id| {
        let may_look = participants.may_list_permit();
        match participants.living(owner) {
            Some(receiver) if may_look => {
                let header = layout.cells.start + cell * layout.stride;
                let header = words(header, QueueLayout::CELL_HEADER)?;
                info.holders.push(holder(&receiver.who, cell, &header));
            }
            Some(_) => {}
            None => {
                // The slots were read earlier, so the owner may be new, or may have finished and left.
                if may_look
                    && dead_receiver.is_none()
                    && !participants.is_alive_now(inspector, owner)?
                {
                    let state = State::of(get(&words(layout.states.start + cell, 1)?[0]));
                    dead_receiver = (state == State::Taken(owner)).then_some(owner);
                }
                if dead_receiver.is_some() {
                    queue.depth += 1;
                    return Ok(());
                }
            }
        }
        queue.taken += 1;
        Result::Ok(())
    };
    for first in (0..capacity).step_by(BATCH) {
        let states = words(layout.states.start + first, BATCH.min(capacity - first))?;
        for (cell, word) in (first..).zip(&states) {
            match State::of(get(word)) {
                State::Free => {}
                State::Ready { .. } => queue.depth += 1,
                State::Draft(owner) => {
                    queue.drafts += usize::from(participants.living(owner).is_some());
                }
                State::Taken(owner) => count_taken(&mut queue, cell, owner)?,
            }
        }
    }
    info.holders.sort_by_key(|holder| holder.hold.sequence);
    info.entries = get(&words(QueueLayout::TAIL, 1)?[0]) / Ticket::STEP;
    info.queue = Some(queue);
    Ok(dead_receiver)
}

/// A receiver as the holder of the message in a cell.
fn holder(receiver: &Participant, cell: usize, header: &[deltalock_layout::Word]) -> Participant {
    let header = Cells { words: header, stride: header.len() };
    let (ticket, attempt) = (Ticket::of(get(header.ticket(0))), get(header.attempt(0)));
    let mut holder = Participant { slot: Some(cell), ..receiver.clone() };
    let (number, bytes) = (ticket.0 / Ticket::STEP + 1, get(header.length(0)));
    holder.hold.message = Some(HeldMessage { number, attempt, bytes });
    // One of the two changes before the receiver can have this cell anew.
    holder.hold.sequence = Some(ticket.0 | (attempt % Ticket::STEP));
    holder
}
