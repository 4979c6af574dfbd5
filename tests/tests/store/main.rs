//! A segment that serves for years: growing, removing, temporary objects and resizing.

mod growth;
#[allow(dead_code, reason = "it is shared with another test")]
#[path = "../library/host.rs"]
mod host;
mod opening;
mod released;
mod resizing;
mod support;
mod temporary;
