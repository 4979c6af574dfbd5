//! The queue, the event and the barrier between real processes.

mod barrier;
mod damage;
mod delivery;
mod event;
mod failures;
mod opening;
mod reference;
mod support;
mod waiting;
