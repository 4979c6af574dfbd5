//! The scenarios. Those that are ignored make up the deeper run.

mod consensus;
mod costs;
mod election;
mod faults;
mod overtaking;
mod paper_locks;
mod permits;
mod ranks;
mod resident;
mod shared;
mod test_and_set;
mod tromp_vitanyi;
