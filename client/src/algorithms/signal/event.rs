//! A flag that can be waited for.
//!
//! One word counts how often the flag has changed, so it is set while the count is odd. A waiter ends
//! its wait at any change, and so does not miss a flag that was cleared again before it ran.
//!
//! Setting takes no slot and no lock, which is why a signal handler may do it.

use crate::algorithms::machine::{Machine, Watch};
use crate::algorithms::waiting::observers;

/// How often the flag has been set or cleared.
pub fn changes(m: &impl Machine) -> u64 {
    m.load(&m.object().event)
}

/// Whether the flag is set after this many changes.
pub fn is_set(changes: u64) -> bool {
    changes & 1 != 0
}

/// Whether the flag has been set at some time since [`changes`] gave `then`.
pub fn has_been_set(m: &impl Machine, then: u64) -> bool {
    is_set(then) || changes(m) != then
}

/// Sets the flag, and wakes all who wait.
pub fn set(m: &impl Machine) {
    change_to(m, true);
    observers::wake_all(m);
}

/// Clears the flag.
pub fn clear(m: &impl Machine) {
    change_to(m, false);
}

/// Waits until the flag is set. Returns false if the caller gave up.
pub fn wait(m: &impl Machine) -> bool {
    let then = changes(m);
    observers::wait(m, || has_been_set(m, then).then_some(()).ok_or(Watch::Nobody)).is_some()
}

fn change_to(m: &impl Machine, set: bool) {
    let old = changes(m);
    if is_set(old) != set {
        // If this fails, somebody else has just made the same change.
        m.cas(&m.object().event, old, old.wrapping_add(1));
    }
}
