//! The table of named objects.

mod create;
mod data;
mod free;
mod full;
mod gaps;
mod index;
#[cfg(feature = "internal")]
pub mod internal;
mod lock;
mod reclaim;
mod recovery;
mod region;
#[cfg(feature = "internal")]
mod resize;
mod rule;
mod table;
mod tokens;
mod users;

pub use lock::GRACE;
pub use recovery::recover;
#[cfg(feature = "internal")]
pub use rule::is_reclaimable;
pub use table::{Terms, existing_shape, open, remove};
pub use tokens::resume as resume_tokens;
pub use users::is_only_user;
