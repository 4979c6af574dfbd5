//! The table of named objects.

mod create;
mod data;
mod index;
#[cfg(feature = "internal")]
#[allow(dead_code, reason = "it is only for export")]
pub mod internal;
mod lock;
mod reclaim;
mod recovery;
mod rule;
mod table;
mod tokens;

pub use recovery::recover;
#[allow(unused_imports, reason = "only `inspect` needs it")]
pub use rule::is_reclaimable;
pub use table::{existing_shape, open, remove};
pub use tokens::resume as resume_tokens;
