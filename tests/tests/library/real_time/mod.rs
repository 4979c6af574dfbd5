//! Real-time and occasional waiters: their order, the priority that they lend, and what they pay.

mod actor;
mod chains;
mod cost;
mod crowds;
mod lending;
mod limits;
mod order;
mod owned;
mod prepared;
mod priority;
mod unlent;
