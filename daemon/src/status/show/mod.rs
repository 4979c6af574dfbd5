//! The forms in which an observation is shown. Nothing here reads the segment or judges it.

pub mod json;
pub mod metrics;
mod object_list;
pub mod screen;

pub use object_list::Limits;
