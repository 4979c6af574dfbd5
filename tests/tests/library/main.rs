//! The library between real processes.

mod agreement;
mod callbacks;
mod conformance;
mod containers;
mod election;
mod examples;
mod files;
mod format;
mod fuzz;
mod holders;
mod host;
mod long_life;
mod loss;
mod many_guards;
mod processes;
mod real_time;
mod resident;
mod semaphore;
mod several;
mod shared;
mod signals;
mod support;
mod waiting;
