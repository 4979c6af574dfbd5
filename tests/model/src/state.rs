//! One state of the whole system.

use crate::cells::CELLS;
use crate::clock::Zone;
use crate::{Cell, Node, PROCESSES};
use std::hash::{BuildHasher, Hash};

/// More stores than any scenario leaves unfenced.
const BUFFERED: usize = 12;

#[derive(Clone, Copy, Hash)]
pub struct State<S> {
    /// The code of each cell's value.
    pub memory: [u8; CELLS],
    pub threads: [Thread; PROCESSES],
    pub zone: Zone,
    pub crashes: u8,
    pub stops: u8,
    pub ready: bool,
    /// Whether progress may now count on `Span::Patience` timers.
    pub excused: bool,
    pub spec: S,
}

impl<S: Hash> State<S> {
    pub fn fingerprint(&self) -> u64 {
        foldhash::quality::FixedState::default().hash_one(self)
    }
}

#[derive(Clone, Copy, Default, Hash)]
pub struct Thread {
    pub node: Node,
    pub status: Status,
    /// Whether it has entered a critical section and not begun to leave.
    pub inside: bool,
    pub buffer: Buffer,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Status {
    #[default]
    Unborn,
    Running,
    /// In the kernel. It watches the processes whose bits are set, and has a timer on a lease or not.
    Asleep {
        watched: u8,
        lease: bool,
    },
    Stopped,
    Dead,
}

/// An x86 store buffer: stores leave it in order, and its own process reads the latest.
#[derive(Clone, Copy, Default)]
pub struct Buffer {
    len: u8,
    stores: [[u8; 2]; BUFFERED],
}

impl Hash for Buffer {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        hasher.write_u8(self.len);
        for &store in self.pending() {
            hasher.write_u16(u16::from_ne_bytes(store));
        }
    }
}

impl Buffer {
    fn pending(&self) -> &[[u8; 2]] {
        &self.stores[..self.len.into()]
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn latest(&self, cell: Cell) -> Option<u8> {
        self.pending().iter().rfind(|store| store[0] == cell.0).map(|store| store[1])
    }

    pub fn push(&mut self, cell: Cell, code: u8) {
        assert!(usize::from(self.len) < BUFFERED, "a store buffer is full; raise BUFFERED");
        self.stores[usize::from(self.len)] = [cell.0, code];
        self.len += 1;
    }

    pub fn pop(&mut self) -> Option<(Cell, u8)> {
        self.len = self.len.checked_sub(1)?;
        let [cell, code] = self.stores[0];
        self.stores.copy_within(1.., 0);
        Some((Cell(cell), code))
    }
}
