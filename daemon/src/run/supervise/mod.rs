//! The wrapper and the guardian, and how they start, watch and end the command.

pub mod command;
pub mod descendants;
pub mod guardian;
pub mod pinned;
pub mod setup;
mod tripwire;
pub mod wrapper;
