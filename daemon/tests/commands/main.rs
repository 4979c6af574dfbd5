//! The short commands, run as a user runs them.

mod across;
mod cost;
mod election;
mod errors;
mod flock;
mod guide;
mod kills;
mod limits;
mod locking;
mod moving;
mod names;
mod nesting;
mod permits;
mod queue;
mod sections;
mod signals;
mod support;
mod terminal;
mod text;
mod upkeep;
mod users;
