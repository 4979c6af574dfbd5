//! The table of named objects.

mod create;
mod data;
mod free;
mod full;
mod gaps;
mod index;
#[cfg(feature = "internal")]
#[allow(dead_code, reason = "it is only for export")]
pub mod internal;
mod lock;
mod reclaim;
mod recovery;
mod region;
#[cfg(feature = "internal")]
#[allow(dead_code, reason = "it is only for export")]
mod resize;
mod rule;
mod table;
mod tokens;
mod users;

pub use lock::GRACE;
pub use recovery::recover;
#[allow(unused_imports, reason = "only `inspect` needs it")]
pub use rule::is_reclaimable;
pub use table::{Terms, existing_shape, open, remove};
pub use tokens::resume as resume_tokens;
