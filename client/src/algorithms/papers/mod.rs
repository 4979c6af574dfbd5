//! The algorithms of the five papers. Each file names its source, and says what it adds so that a
//! participant may die at any step.

pub mod alur_taubenfeld;
pub mod consensus;
pub mod fischer;
pub mod lamport;
pub mod lynch_shavit;
pub mod test_and_set;
pub mod timed;
pub mod tromp_vitanyi;
