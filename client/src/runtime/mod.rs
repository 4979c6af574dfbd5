//! What the algorithms run on: this process's part in a segment, liveness, sleeping and fences.

pub mod agent;
pub mod cpu;
pub mod fence;
pub mod life;
pub mod member;
pub mod pins;
pub mod presence;
pub mod registry;
pub mod seat;
pub mod sleep;
pub mod slots;
mod streak;
pub mod tokens;
pub mod tuning;
pub mod window;
