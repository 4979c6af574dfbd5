//! Which objects this process has open, so that nobody removes them.
//!
//! An opener sets its bit and then reads the object's state; a remover dooms the object and then
//! reads the bits. All of it is SeqCst, so one sees the other, and an opener that finds the object
//! doomed spares it. Neither waits.

use super::member::Member;
use deltalock_layout::{State, Word};
use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;

/// By object index: the number of handles, and the state of the object that the first one opened.
#[derive(Default)]
pub struct Pins(HashMap<usize, (usize, State)>);

impl Pins {
    /// Pins whatever lives at `index`, and returns its state.
    pub fn add(&mut self, member: &Member, index: usize) -> Option<State> {
        let state = raise(member, index);
        self.0.entry(index).or_insert((0, state)).0 += 1;
        if !state.is_live() {
            self.remove(member, index);
        }
        state.is_live().then_some(state)
    }

    /// Whether just one handle is left.
    pub fn is_last(&self, index: usize) -> bool {
        self.0.get(&index).is_some_and(|&(handles, _)| handles == 1)
    }

    /// Undoes one `add`.
    pub fn remove(&mut self, member: &Member, index: usize) {
        if !self.is_last(index) {
            self.0.entry(index).and_modify(|(handles, _)| *handles -= 1);
            return;
        }
        self.0.remove(&index);
        if member.is_joined() {
            let (word, bit) = place(member, index);
            word.fetch_and(!bit, SeqCst);
        }
    }

    /// Pins a forked child's inherited handles. False if one of their objects has gone meanwhile.
    pub fn renew(&self, member: &Member) -> bool {
        self.0.iter().filter(|&(&index, &(_, state))| raise(member, index) != state).count() == 0
    }
}

fn place(member: &Member, index: usize) -> (&Word, u64) {
    (&member.view().pins(member.record())[index / 64], 1 << (index % 64))
}

fn raise(member: &Member, index: usize) -> State {
    let (word, bit) = place(member, index);
    word.fetch_or(bit, SeqCst);
    let spare = |old| Some(State(old).spared().0).filter(|&new| new != old);
    let (Ok(old) | Err(old)) =
        member.view().objects[index].state.fetch_update(SeqCst, SeqCst, spare);
    State(old).spared()
}
