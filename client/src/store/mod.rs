//! The table of named objects.

mod create;
mod data;
mod index;
mod lock;
mod reclaim;
mod recovery;
mod table;
mod tokens;

pub use recovery::recover;
pub use table::{open, remove};
pub use tokens::resume as resume_tokens;
