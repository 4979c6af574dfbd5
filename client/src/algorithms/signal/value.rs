//! A value that is always whole.
//!
//! It is kept twice, and the low bit of a version says which copy is current. A writer, which holds
//! the object's lock, fills the other copy and then raises the version, so until that one store
//! nothing has happened. A reader copies, and looks whether the version has stayed. It writes nothing,
//! and only a finished update makes it start again.

use crate::algorithms::machine::{Machine, Memory, Moment, Signal, Span, Watch};
use crate::algorithms::waiting::observers;
use deltalock_layout::Word;

/// How many words a reader copies between two looks at the version. Looking this often lets a reader
/// start again soon after an update, so it has nearly all the time of the next update to finish in.
const STRIDE: usize = 2048;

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

    /// Fills `bytes`, and returns their version. After `None` they are a mixture of two versions.
    #[inline(always)]
    pub fn try_read(self, m: &impl Memory, bytes: &mut [u8]) -> Option<u64> {
        let version = m.load(self.version);
        let copy = self.copy(version, bytes.len());
        for (words, bytes) in copy.chunks(STRIDE).zip(bytes.chunks_mut(STRIDE * 8)) {
            m.load_bytes(words, bytes);
            if m.load(self.version) != version {
                return None;
            }
        }
        Some(version)
    }

    /// Replaces the value. The caller holds the lock, and must call [`announce`] afterwards.
    #[inline(always)]
    pub fn write(self, m: &impl Machine, bytes: &[u8]) {
        let version = m.load(self.version).wrapping_add(1);
        m.store_bytes(self.copy(version, bytes.len()), bytes);
        m.store_fenced(self.version, version);
    }

    /// Waits until the version differs from `seen`. Returns false if the caller gave up.
    pub fn wait(self, m: &impl Machine, seen: u64) -> bool {
        let changed = || m.load(self.version) != seen;
        m.spin(Span::Signal(Signal::News), changed)
            || observers::wait(m, || changed().then_some(()).ok_or(Watch::Nobody)).is_some()
    }
}

/// Wakes those who wait for a change.
#[inline(always)]
pub fn announce(m: &impl Machine) {
    m.note(Moment::Signalled(Signal::News));
    observers::wake_all(m);
}
