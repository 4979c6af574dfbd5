//! Sending and receiving in order, without waiting.
//!
//! A sender takes a ticket from `tail` and stamps its cell with it. A receiver wants the ready cell with
//! the oldest ticket. Searching all cells for that would be slow, so `head` keeps a lower bound:
//!
//! **No ready cell has a ticket before `head`, once whoever made it ready has finished.**
//!
//! A receiver that finds the message with the ticket in `head` takes it, and moves `head` on by one. That
//! is the usual case. But the message may be missing, because its sender is slow or has died, or because
//! it was taken long ago. The receiver then moves `head` to `tail`, marks it as unchecked, searches all
//! cells, and lowers it to the oldest ticket that it has found. Anybody who finds the mark does that
//! search, so nobody waits for the one that made it.
//!
//! Whoever makes a cell ready reads `head` afterwards, and lowers it if it has gone past. Both sides
//! write with a fence, so either the search finds the cell or the cell's owner finds `head` too high.

use super::state::{State, Ticket};
use crate::algorithms::machine::{Machine, Moment, Signal, Span};
use crate::algorithms::waiting::waitlist::Waitlist;
use crate::algorithms::waiting::{observers, takers};
use deltalock_layout::{Id, QueueLayout, Word};

/// Set in `head` from the moment that it has skipped until a search has checked it.
const UNCHECKED: u64 = 1;
/// The bits of `head` between `UNCHECKED` and the ticket count how often `head` has skipped to `tail`.
/// A search that began before a later skip therefore fails its compare-and-swap, and cannot clear that
/// skip's mark.
const SKIPS: u64 = Ticket::STEP - 2;

/// The contents of a queue's cells. Each starts with a few words about its message.
#[derive(Clone, Copy)]
pub struct Cells<'a> {
    /// All cells, one after the other.
    pub words: &'a [Word],
    /// Words in one cell.
    pub stride: usize,
}

impl<'a> Cells<'a> {
    /// A copy of the message's ticket. The state `Taken` has no room for it, and the message needs it
    /// again if it goes back to the queue.
    #[inline]
    pub fn ticket(self, cell: usize) -> &'a Word {
        &self.words[cell * self.stride]
    }

    /// How many receivers have had the message. The sender sets it to 1, so only a receiver of a
    /// message that has come back needs to write it.
    #[inline]
    pub fn attempt(self, cell: usize) -> &'a Word {
        &self.words[cell * self.stride + 1]
    }

    /// The message's length in bytes.
    #[inline]
    pub fn length(self, cell: usize) -> &'a Word {
        &self.words[cell * self.stride + 2]
    }

    /// The room for the message's bytes.
    #[inline]
    pub fn body(self, cell: usize) -> &'a [Word] {
        &self.words[cell * self.stride..][QueueLayout::CELL_HEADER..self.stride]
    }
}

/// The words of one queue.
#[derive(Clone, Copy)]
pub struct Queue<'a> {
    /// The ticket for the next message.
    pub tail: &'a Word,
    /// A hint: the cell that the next sender tries first.
    pub next_free: &'a Word,
    /// The lower bound on the tickets of ready cells.
    pub head: &'a Word,
    /// A hint: the cell that the next receiver tries first.
    pub next_ready: &'a Word,
    /// A hint for when that one is wrong: the cell of each recent ticket. It is as long as `states`.
    pub by_ticket: &'a [Word],
    /// The [`State`] of each cell.
    pub states: &'a [Word],
    /// The contents of each cell.
    pub cells: Cells<'a>,
    /// For each slot, the participant that has used the queue from there, or 0.
    pub members: &'a [Word],
}

impl<'a> Queue<'a> {
    /// Divides a queue's data, which must be as long as `layout` says.
    #[inline(always)]
    pub fn new(data: &'a [Word], layout: &QueueLayout) -> Self {
        Self {
            tail: &data[QueueLayout::TAIL],
            next_free: &data[QueueLayout::TAIL + 1],
            head: &data[QueueLayout::HEAD],
            next_ready: &data[QueueLayout::HEAD + 1],
            by_ticket: &data[layout.by_ticket.clone()],
            states: &data[layout.states.clone()],
            cells: Cells { words: &data[layout.cells.clone()], stride: layout.stride },
            members: &data[layout.members.clone()],
        }
    }

    /// The state of a cell.
    #[inline]
    pub fn state(&self, m: &impl Machine, cell: usize) -> State {
        State::of(m.load(&self.states[cell]))
    }

    /// Whether a cell is free.
    pub fn has_room(&self, m: &impl Machine) -> bool {
        self.cells_from(m, self.next_free).any(|cell| self.state(m, cell) == State::Free)
    }

    /// Whether a message is ready, or is about to be.
    pub fn has_message(&self, m: &impl Machine) -> bool {
        let head = m.load(self.head);
        head & UNCHECKED != 0 || Ticket::of(head).is_before(Ticket::of(m.load(self.tail)))
    }

    /// Whether every message that has been sent is done.
    ///
    /// A receiver may send a new message before it is done with its own. One pass over the cells could
    /// then miss both: the new one's cell is read too early, and the old one's too late. The second
    /// pass finds the new message. Any message sent after that one takes a new ticket, which the last
    /// look at `tail` detects.
    pub fn is_drained(&self, m: &impl Machine) -> bool {
        let tail = m.load(self.tail);
        let is_done = |cell| matches!(self.state(m, cell), State::Free | State::Draft(_));
        let pass = || m.part(|| self.cells_from(m, self.next_ready).all(is_done));
        pass() && pass() && m.load(self.tail) == tail
    }

    /// Turns a free cell into a draft of `owner`, if there is one.
    #[inline]
    pub fn try_reserve(&self, m: &impl Machine, owner: Id) -> Option<usize> {
        let cell = self.cells_from(m, self.next_free).find(|&cell| {
            let word = m.load(&self.states[cell]);
            State::of(word) == State::Free
                && m.cas(&self.states[cell], word, State::Draft(owner).word())
        })?;
        m.store(self.next_free, cell as u64 + 1);
        Some(cell)
    }

    /// Sends a draft of `length` bytes.
    #[inline]
    pub fn send(&self, m: &impl Machine, owner: Id, cell: usize, length: u64) {
        m.store(self.cells.length(cell), length);
        m.store(self.cells.attempt(cell), 1);
        let ticket = Ticket::of(m.add(self.tail, Ticket::STEP));
        m.store(self.cells.ticket(cell), ticket.0);
        m.store(self.hint_for(ticket), cell as u64);
        if self.change(m, cell, State::Draft(owner), State::Ready { ticket, is_back: false }) {
            self.offer(m, ticket);
        }
    }

    /// Gives `owner` the oldest message that is ready, if there is one.
    #[inline]
    pub fn try_take(&self, m: &impl Machine, owner: Id) -> Option<usize> {
        m.repeat(|| {
            let head = m.load(self.head);
            if head & UNCHECKED != 0 {
                m.part(|| self.check(m, head));
                return None;
            }
            let ticket = Ticket::of(head);
            if let Some(cell) = m.part(|| self.find(m, ticket)) {
                return self.take(m, owner, cell, head).then_some(Some(cell));
            }
            let tail = Ticket::of(m.load(self.tail));
            if !ticket.is_before(tail) {
                return Some(None);
            }
            // The message is missing. Usually a sender or another receiver is just between two steps,
            // and a short spin costs less than skipping and searching all cells.
            let has_moved = || m.load(self.head) != head || self.find(m, ticket).is_some();
            if !m.spin(Span::Spin, has_moved) {
                m.cas(self.head, head, tail.0 | head.wrapping_add(2) & SKIPS | UNCHECKED);
            }
            None
        })
    }

    /// Frees a cell that is in this state: a message that is done, or a draft that will not be sent.
    #[inline]
    pub fn free(&self, m: &impl Machine, cell: usize, state: State) {
        if self.change(m, cell, state, State::Free) {
            m.note(Moment::Signalled(Signal::Room));
            takers::wake_one(m, Waitlist::of_senders(m));
            // Those who wait until all messages are done need not hear of each one.
            if Waitlist::of(m).has_observers(m) && !self.has_ready(m) {
                observers::wake_all(m);
            }
        }
    }

    /// Puts back a message that `owner` has taken. It goes ahead of newer ones. Returns false if
    /// somebody else has done that already.
    pub fn give_back(&self, m: &impl Machine, owner: Id, cell: usize) -> bool {
        // If the cell has changed hands and this is another message's ticket, the change below fails.
        let ticket = Ticket::of(m.load(self.cells.ticket(cell)));
        let is_back =
            self.change(m, cell, State::Taken(owner), State::Ready { ticket, is_back: true });
        if is_back {
            self.offer(m, ticket);
        }
        is_back
    }

    /// Makes a ready message known: lowers `head` if that has gone past it, and wakes a receiver.
    #[inline]
    pub fn offer(&self, m: &impl Machine, ticket: Ticket) {
        m.repeat(|| {
            let head = m.load(self.head);
            let lowered = ticket.0 | head & (SKIPS | UNCHECKED);
            (!ticket.is_before(Ticket::of(head)) || m.cas(self.head, head, lowered)).then_some(())
        });
        m.note(Moment::Signalled(Signal::News));
        takers::wake_one(m, Waitlist::of(m));
    }

    fn has_ready(&self, m: &impl Machine) -> bool {
        self.cells_from(m, self.next_ready).any(|cell| self.state(m, cell).ready().is_some())
    }

    /// Takes the message that `head` names, unless somebody else is quicker.
    #[inline]
    fn take(&self, m: &impl Machine, owner: Id, cell: usize, head: u64) -> bool {
        let word = m.load(&self.states[cell]);
        let State::Ready { ticket, is_back } = State::of(word) else { return false };
        if ticket != Ticket::of(head)
            || !m.cas(&self.states[cell], word, State::Taken(owner).word())
        {
            return false;
        }
        if is_back {
            let attempt = self.cells.attempt(cell);
            m.store(attempt, m.load(attempt).saturating_add(1));
        }
        m.store(self.next_ready, cell as u64 + 1);
        // If this fails, `head` has been lowered or has skipped, and is still a lower bound.
        m.cas(self.head, head, ticket.next().0 | head & SKIPS);
        true
    }

    /// The cell in which this ticket is ready, if one of the hints leads there.
    #[inline]
    fn find(&self, m: &impl Machine, ticket: Ticket) -> Option<usize> {
        let is_there = |&cell: &usize| self.state(m, cell).ready() == Some(ticket);
        let hinted = |hint| Some(self.hinted_cell(m, hint)).filter(is_there);
        hinted(self.next_ready).or_else(|| hinted(self.hint_for(ticket)))
    }

    /// Lowers an unchecked `head` to the oldest ticket that is ready, and takes the mark off.
    #[cold]
    fn check(&self, m: &impl Machine, head: u64) {
        let mut oldest = (Ticket::of(head), None);
        for cell in 0..self.states.len() {
            match self.state(m, cell).ready() {
                Some(ticket) if ticket.is_before(oldest.0) => oldest = (ticket, Some(cell)),
                _ => {}
            }
        }
        if let Some(cell) = oldest.1 {
            m.store(self.next_ready, cell as u64);
        }
        m.cas(self.head, head, oldest.0.0 | head & SKIPS);
    }

    #[inline]
    fn change(&self, m: &impl Machine, cell: usize, from: State, to: State) -> bool {
        m.cas(&self.states[cell], from.word(), to.word())
    }

    #[inline]
    fn hint_for(&self, ticket: Ticket) -> &Word {
        &self.by_ticket[(ticket.0 / Ticket::STEP) as usize % self.by_ticket.len()]
    }

    #[inline]
    fn hinted_cell(&self, m: &impl Machine, hint: &Word) -> usize {
        Some(m.load(hint) as usize).filter(|&cell| cell < self.states.len()).unwrap_or(0)
    }

    /// Every cell once, starting with the one in a hint.
    #[inline]
    fn cells_from(&self, m: &impl Machine, hint: &Word) -> impl Iterator<Item = usize> {
        let start = self.hinted_cell(m, hint);
        (start..self.states.len()).chain(0..start)
    }
}
