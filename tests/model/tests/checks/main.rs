//! The scenarios. Those that are ignored make up the deeper run.

mod barrier;
mod condvar;
mod consensus;
mod costs;
mod election;
mod faults;
mod messages;
mod overtaking;
mod paper_locks;
mod permits;
mod ranks;
mod resident;
mod rosters;
mod shared;
mod test_and_set;
mod tromp_vitanyi;
mod value;
