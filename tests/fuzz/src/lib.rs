//! What the fuzzers of `status` share: the binary's own modules, and a segment to damage.

#[allow(dead_code, unused_imports)]
#[path = "../../../daemon/src"]
mod daemon {
    pub mod cores;
    pub mod failure;
    pub mod output;
    pub mod report;
    pub mod status;
    pub mod sys;
    pub mod text;
}

pub mod outputs;
pub mod scene;

pub use daemon::report::Report;
use daemon::{cores, failure, output, report, status, sys, text};
