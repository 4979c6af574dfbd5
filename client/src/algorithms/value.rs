//! A value that is always whole.
//!
//! It is kept twice, and the low bit of a version says which copy is current. A writer, which holds
//! the object's lock, fills the other copy and then raises the version, so until that one store
//! nothing has happened. A reader copies, and looks whether the version has stayed. It writes nothing,
//! and only a finished update makes it start again.

use super::machine::{Event, Machine, Memory, Span, Watch};
use super::waiters;
use deltalock_layout::{Word, pack};

/// Words that a reader copies between two looks at the version. Starting again at once after an
/// update gives it the whole of the next one to finish in.
const STRIDE: usize = 512;

/// The words of one value.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    /// How many updates there have been.
    pub version: &'a Word,
    /// Both copies.
    pub copies: [&'a [Word]; 2],
}

impl<'a> Value<'a> {
    #[inline(always)]
    fn copy(self, version: u64, bytes: usize) -> &'a [Word] {
        let [even, odd] = self.copies.map(|copy| &copy[..bytes.div_ceil(8)]);
        if version.is_multiple_of(2) { even } else { odd }
    }

    /// Fills `bytes`, and returns their version. After `None` they are a mixture.
    #[inline(always)]
    pub fn try_read(self, m: &impl Memory, bytes: &mut [u8]) -> Option<u64> {
        let version = m.load(self.version);
        let copy = self.copy(version, bytes.len());
        for (words, bytes) in copy.chunks(STRIDE).zip(bytes.chunks_mut(STRIDE * 8)) {
            let (whole, rest) = bytes.as_chunks_mut::<8>();
            for (word, part) in words.iter().zip(whole.iter_mut()) {
                *part = m.load(word).to_ne_bytes();
            }
            if let Some(word) = words.get(whole.len()) {
                rest.copy_from_slice(&m.load(word).to_ne_bytes()[..rest.len()]);
            }
            if m.load(self.version) != version {
                return None;
            }
        }
        Some(version)
    }

    /// Replaces it, as the holder of the lock. [`announce`] must follow.
    pub fn write(self, m: &impl Machine, bytes: &[u8]) {
        let version = m.load(self.version).wrapping_add(1);
        for (word, value) in self.copy(version, bytes.len()).iter().zip(pack(bytes)) {
            m.store(word, value);
        }
        m.store_fenced(self.version, version);
    }

    /// Waits until the version is another than `seen`. False if the caller gave up.
    pub fn wait(self, m: &impl Machine, seen: u64) -> bool {
        let changed = || m.load(self.version) != seen;
        if m.spin(Span::Signal, changed) {
            return true;
        }
        let changed = m.repeat(|| {
            if changed() {
                return Some(true);
            }
            if m.gave_up() {
                return Some(false);
            }
            waiters::observe(m, Watch::Nobody);
            None
        });
        waiters::stop_observing(m);
        changed
    }
}

/// Wakes those who wait for a change. If the writer dies first, their timers do.
pub fn announce(m: &impl Machine) {
    m.count(Event::Signal);
    waiters::wake_observers(m);
}
