//! Processes of the released version and of this one, on one segment.

mod contender;
mod defaults;
mod exclusion;
mod files;
#[allow(dead_code, reason = "it is shared with another test")]
#[path = "../library/host.rs"]
mod host;
mod new_kinds;
mod released;
mod scene;
mod waking;
