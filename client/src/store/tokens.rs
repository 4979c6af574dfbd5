//! Keeping tokens above all that were given out before, even if the file has forgotten those.
//!
//! Tokens start from the wall clock and cannot outrun it. A file can be rolled back only while nobody
//! has it open, so the first process to open it notes the time, and each object catches up when opened.

use deltalock_layout::{Header, Object, View};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, SystemTime};

/// A sequence word from here up is damage, and would make later tokens wrap.
pub const IMPLAUSIBLE: u64 = 3 << 62;

/// The sequence word for this moment: two tokens for each nanosecond since 2020.
fn now() -> u64 {
    let start = SystemTime::UNIX_EPOCH + Duration::from_secs(1_577_836_800);
    crate::wait::nanos(start.elapsed().unwrap_or_default()).min(u64::MAX >> 3) << 2
}

/// Notes the time. A process that finds no other calls this before it shows its own presence.
pub fn resume(view: &View<'_>) {
    // SeqCst: whoever sees its presence sees this.
    view.header.resumed_at.store(now(), SeqCst);
}

/// The sequence word of a new object. Relaxed: the table lock orders it with the removals.
pub fn first(header: &Header) -> u64 {
    now().max(header.table.token_floor.load(Relaxed)) & !1
}

/// Raises an object's tokens to the time that [`resume`] noted. Each opener calls it, and it changes
/// only an object that nobody has opened since then.
pub fn catch_up(header: &Header, object: &Object) {
    let floor = header.resumed_at.load(SeqCst) & !1;
    let advance = |old: u64| (old < floor && floor < IMPLAUSIBLE).then_some(floor | old & 1);
    // SeqCst as for every write to it. If there is a holder after all, it may put back its own value,
    // which is still the highest given out.
    if let Ok(old) = object.registers.sequence.fetch_update(SeqCst, SeqCst, advance) {
        // Relaxed: a statistic.
        object.counters.first_sequence.fetch_add(floor - (old & !1), Relaxed);
    }
}
