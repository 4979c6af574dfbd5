//! Processes of versions 0.1.0 and 0.2.0 and of this one, on one segment.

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
mod signaller;
mod signals;
mod waking;
