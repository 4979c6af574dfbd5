//! A byte string that a participant shows in its own slot.
//!
//! Only the participant writes it, so a deposed or stalled writer can spoil nobody else's. It fills the
//! spare of two buffers and then switches, so a reader never waits for a writer that has stopped.

use super::machine::Machine;
use deltalock_layout::{Id, Note, Slot, Word};

/// Shows `bytes` and a stamp in this participant's slot, marked as belonging to the machine's object.
pub fn publish(m: &impl Machine, stamp: u64, bytes: &[u8]) {
    replace(m, |note| {
        m.store(&note.object, m.tag());
        m.store(&note.stamp, stamp);
        m.store(&note.len, bytes.len() as u64);
        m.store_bytes(&note.bytes, bytes);
    });
}

/// Shows nothing.
pub fn withdraw(m: &impl Machine) {
    replace(m, |note| m.store(&note.object, 0));
}

fn replace(m: &impl Machine, fill: impl Fn(&Note)) {
    let slot = m.slot(m.me());
    let version = m.load(&slot.note_version).wrapping_add(1);
    fill(buffer(slot, version));
    m.store_fenced(&slot.note_version, version);
}

fn buffer(slot: &Slot, version: u64) -> &Note {
    &slot.notes[version as usize % 2]
}

/// The stamp and bytes that the slot of `who` shows for the machine's object. The slot may have a new
/// participant by now, so the caller must check that the note is that of `who`.
pub fn read(m: &impl Machine, who: Id) -> Option<(u64, Vec<u8>)> {
    let slot = m.slot(who);
    m.repeat(|| {
        let version = m.load(&slot.note_version);
        let note = buffer(slot, version);
        let shown = (m.load(&note.object) == m.tag())
            .then(|| (m.load(&note.stamp), load_bytes(m, &note.bytes, m.load(&note.len))));
        (m.load(&slot.note_version) == version).then_some(shown)
    })
}

/// Loads up to `len` bytes.
pub fn load_bytes(m: &impl Machine, words: &[Word], len: u64) -> Vec<u8> {
    deltalock_layout::unpack(words.iter().map(|word| m.load(word)), len)
}
