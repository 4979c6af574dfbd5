//! Every protocol, written once over the [`Machine`](machine::Machine) trait.
//!
//! The model checker compiles this directory as it stands, so it may name only `std`,
//! `deltalock_layout` and itself (through `super`). It reaches shared memory, time and the kernel
//! only through the machine.

pub mod alur_taubenfeld;
pub mod condvar;
pub mod consensus;
pub mod election;
pub mod entry;
pub mod exclusion;
pub mod fischer;
pub mod flag;
pub mod lamport;
pub mod loan;
pub mod lock;
pub mod lynch_shavit;
pub mod machine;
pub mod note;
pub mod parking;
pub mod partner;
pub mod queue;
pub mod resident;
pub mod shared;
pub mod test_and_set;
pub mod timed;
pub mod tromp_vitanyi;
pub mod value;
pub mod waiters;
