//! The event, and the barrier under its lock.

use deltalock_layout::Variant;
use deltalock_model::Fault::DroppedWake;
use deltalock_model::Wait::Forever;
use deltalock_model::algorithms::lock;
use deltalock_model::algorithms::machine::Machine;
use deltalock_model::algorithms::signal::barrier::{Barrier, Ending};
use deltalock_model::algorithms::signal::event;
use deltalock_model::specs::Exclusion;
use deltalock_model::{Mark, Replay, Scenario};

#[test]
fn a_waiter_sees_an_event_that_is_set() {
    let waiter = |m: &Replay<'_>| _ = m.operation(Forever, || event::wait(m));
    let scenario = || Scenario::new("event").processes(2, waiter).process(|m| event::set(m));
    scenario().rosters().restless().holds(Exclusion::lock());
    scenario().fault(DroppedWake).fails(Exclusion::lock(), "dead end");
}

/// Meets the other party twice. Each counts its arrivals in a word of its own, which the other checks.
fn party(m: &Replay<'_>) {
    let (barrier, arrivals) = (Barrier::new(m.data(), 2), [&m.registers().z, &m.registers().gate]);
    for count in 1..=2 {
        m.part(|| {
            m.store_fenced(arrivals[m.me().slot()], count);
            let Ok(entry) = m.operation(Forever, || lock::enter(m, Variant::Resident)) else {
                return;
            };
            let round = barrier.round(m);
            let is_last = barrier.arrive(m).is_none();
            if is_last {
                barrier.end(m, Ending::Pass);
            }
            m.part(|| lock::exit(m, Variant::Resident, entry, true));
            let passes = is_last || m.operation(Forever, || barrier.wait(m, round)) == Some(true);
            if !passes || m.add(arrivals[1 - m.me().slot()], 0) < count {
                m.mark(Mark::Failed("a party passes before the other has come"));
            }
        });
    }
}

#[test]
fn two_parties_meet_twice() {
    Scenario::new("barrier").processes(2, party).hurried().holds(Exclusion::lock());
}
