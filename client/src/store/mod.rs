//! The table of named objects.

mod data;
mod handle;
mod reclaim;
mod shape;
mod table;

pub use handle::Handle;
pub use shape::{Shape, check_name};
pub use table::{open, recover, remove};
