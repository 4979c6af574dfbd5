//! The classes and methods that Python code calls. `_native.pyi` has their types.

pub mod barrier;
pub mod cluster;
pub mod condition;
pub mod election;
pub mod event;
pub mod held;
pub mod leadership;
pub mod lockable;
pub mod queue;
pub mod segment;
pub mod value;
