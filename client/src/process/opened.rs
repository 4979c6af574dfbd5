//! Which objects this process has open, so that nobody removes them.
//!
//! An opener sets its bit and then reads the object's state; a remover dooms the object and then
//! reads the bits. All of it is SeqCst, so one sees the other, and an opener that finds the object
//! doomed spares it. Neither waits.

use deltalock_layout::{State, View, Word};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// This process's handles, as one word for each table entry. The low half of the word counts the
/// handles, and the high half has the low bits of the state that the first of them found. Each change
/// is one store, so a forked child finds the word whole. The accesses are relaxed because the
/// process's lock orders them.
pub struct Opened(Vec<Word>);

fn handles(word: &Word) -> u32 {
    word.load(Relaxed) as u32
}

impl Opened {
    pub fn new(objects: usize) -> Self {
        // A zeroed vector that is converted in place takes no memory until its words are used.
        Self(vec![0; objects].into_iter().map(Word::new).collect())
    }

    /// Adds a handle to whatever is at `index`, and returns its state.
    pub fn add(&self, view: &View<'_>, record: usize, index: usize) -> State {
        let (state, word) = (raise(view, record, index), &self.0[index]);
        let old = if handles(word) == 0 { state.0 << 32 } else { word.load(Relaxed) };
        word.store(old + 1, Relaxed);
        state
    }

    /// Whether just one handle is left.
    pub fn is_last(&self, index: usize) -> bool {
        handles(&self.0[index]) == 1
    }

    /// Undoes one `add`, also in the process's record if it has one.
    pub fn remove(&self, view: &View<'_>, record: Option<usize>, index: usize) {
        if let Some(record) = record.filter(|_| self.is_last(index)) {
            let (word, bit) = place(view, record, index);
            word.fetch_and(!bit, SeqCst);
        }
        self.0[index].fetch_sub(1, Relaxed);
    }

    /// Marks every object that has a handle as open in a new record, as a forked child must. It returns
    /// false if one of the objects has gone meanwhile.
    pub fn renew(&self, view: &View<'_>, record: usize) -> bool {
        let used = view.header.table.objects_used.load(SeqCst) as usize;
        let open = self.0.iter().take(used).enumerate().filter(|(_, word)| handles(word) != 0);
        let has_gone = |&(index, word): &(usize, &Word)| {
            raise(view, record, index).0 as u32 != (word.load(Relaxed) >> 32) as u32
        };
        open.filter(has_gone).count() == 0
    }
}

fn place<'a>(view: &View<'a>, record: usize, index: usize) -> (&'a Word, u64) {
    (&view.opened(record)[index / 64], 1 << (index % 64))
}

/// Sets the record's bit for an object, spares the object if it is doomed, and returns its state.
fn raise(view: &View<'_>, record: usize, index: usize) -> State {
    let (word, bit) = place(view, record, index);
    word.fetch_or(bit, SeqCst);
    let spare = |old| Some(State(old).spared().0).filter(|&new| new != old);
    let (Ok(old) | Err(old)) = view.objects[index].state.fetch_update(SeqCst, SeqCst, spare);
    State(old).spared()
}
