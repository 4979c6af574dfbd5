//! The table of named objects.

mod create;
mod data;
mod handle;
mod reclaim;
mod recovery;
mod shape;
mod table;
mod tokens;

pub use handle::Handle;
pub use recovery::recover;
pub use shape::{Shape, check_name};
pub use table::{open, remove};
pub use tokens::resume as resume_tokens;
