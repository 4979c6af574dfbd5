//! The objects through which one process tells others that something has happened.

pub mod barrier;
pub mod condvar;
pub mod event;
pub mod partner;
pub mod value;
