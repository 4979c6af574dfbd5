//! Where the time goes: how long objects were held and waited for, and by which processes.
//!
//! The segment keeps no such times, because the fast path reads no clock. So `sampler` looks at it
//! many times, as perf(1) looks at a program, and `tally` adds up what each look found. `screen` and
//! `json` show the result.

pub mod json;
mod sampler;
pub mod screen;
mod tally;

pub use sampler::record;
