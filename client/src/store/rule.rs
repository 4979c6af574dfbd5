//! Which objects the store may reclaim. `status` judges by the same rule.

use crate::shape::Shape;
use deltalock_layout::{Id, Kind, Object, Registers};
use std::sync::atomic::Ordering::Relaxed;

/// Whether the store would free this object to make room, provided that nobody has it open. That is
/// so if it is temporary, or if it holds nothing that a user has put there. An object of a kind from
/// a later release is never reclaimed.
///
/// `object` may be a private copy. Relaxed: the caller has read its state.
pub fn is_reclaimable(object: &Object) -> bool {
    let Some(shape) = Shape::of(object) else { return false };
    let y = object.registers.y.load(Relaxed);
    object.is_temporary()
        || match shape.kind {
            Kind::Lock | Kind::Election | Kind::Semaphore | Kind::Renaming => true,
            Kind::PairTestAndSet | Kind::Condvar | Kind::Barrier => true,
            Kind::Mutex | Kind::Value | Kind::Queue | Kind::Event => false,
            Kind::TimedRegister => y & Registers::PUBLIC_VALUE == 0,
            Kind::Consensus | Kind::BinaryConsensus | Kind::TestAndSet => Id::of(y) == Id::NONE,
        }
}
