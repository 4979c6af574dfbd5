//! What the fuzzers of `status` share: the binary's own modules, and a segment to damage.

#[allow(dead_code, unused_imports)]
#[path = "../../../daemon/src"]
mod daemon {
    pub mod cores;
    pub mod failure;
    pub mod health;
    pub mod output;
    pub mod sys;
    pub mod text;
}

pub mod scene;
pub mod status;

pub use daemon::health::Report;
use daemon::{cores, failure, health, output, sys, text};
