//! Whether it is worth trying an object again.
//!
//! An object's *outlook* is a digest of all that a future could be waiting for: its registers, and whether
//! those whom they name are alive. Taking it costs a few loads and no system call. A missed change
//! costs only time, since every future is also tried now and then.

use crate::Wait;
use crate::algorithms::election;
use crate::algorithms::lock::eviction;
use crate::algorithms::machine::{Kernel, Machine, Memory, Watch};
use crate::algorithms::messages::{self, members};
use crate::algorithms::waiting::slot_set::SlotSet;
use crate::machine::Operation;
use crate::process::OpenObject;
use deltalock_layout::{Id, Kind, Registers};

/// What an object looks like now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Outlook {
    digest: u64,
    /// Whose death an observer of the object must hear of.
    pub watch: Watch,
}

impl Outlook {
    pub fn of(object: &OpenObject) -> Self {
        let m = &Operation::new(object, Id::NONE, &Wait::NEVER);
        let (r, mut digest, mut watch) = (m.registers(), 0u64, Watch::Nobody);
        // The multiplier is 2⁶⁴ over the golden ratio, as in Knuth's multiplicative hashing.
        let mut mix =
            |word: u64| digest = (digest.rotate_left(5) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);

        for word in [&r.x, &r.y, &r.reserved].into_iter().chain(object.permits()) {
            let word = m.load(word);
            mix(word);
            mix(m.alive(Id::of(word)).into());
        }
        mix(m.load(&r.sequence));
        match object.shape.kind {
            Kind::Lock | Kind::Mutex => {
                let x = m.load(&r.x);
                if x & Registers::SHARED != 0 {
                    mix(eviction::a_reader(m, SlotSet::if_present(x)).map_or(0, |reader| reader.0));
                }
            }
            Kind::Value => mix(object.data.first().map_or(0, |version| m.load(version))),
            Kind::Event => mix(m.load(&m.object().event)),
            Kind::Queue => {
                let queue = messages::Queue::new(&object.data, &object.queue_layout());
                [queue.tail, queue.head].into_iter().for_each(|word| mix(m.load(word)));
                [queue.has_room(m), queue.is_drained(m)].into_iter().for_each(|is| mix(is.into()));
                members::of(m, queue.members).for_each(|who| mix(m.alive(who).into()));
            }
            Kind::Election => {
                let leader = Id::of(m.load(&r.y));
                if !election::gone(m, leader) {
                    mix(m.load(&m.slot(leader).note_version));
                    watch = Watch::One(leader);
                }
            }
            _ => {}
        }
        Self { digest, watch }
    }
}
