//! The waiting core: the steps between a call of the public API and a protocol.
//!
//! Every wait is at bottom one function of a [`Wait`](crate::Wait), which runs a protocol on an
//! [`Operation`](crate::machine::Operation). A try, a timed wait and an endless one differ only in that
//! `Wait`. A future is the same function, run by a thread of the library.
//!
//! | File | Job |
//! |---|---|
//! | [`handle`] | A thread's quick ways into and out of a lock or semaphore |
//! | [`hold`] | Entering and leaving under any id, by any other way |
//! | [`blocking`] | Running a wait on the caller's thread, whatever its callback does |
//! | [`pending`] | A wait as a future |
//! | [`background`] | The few threads that wait for all of a process's futures |
//! | [`outlook`] | Whether it is worth trying an object again |

mod background;
pub mod blocking;
pub mod handle;
pub mod hold;
mod outlook;
pub mod pending;

pub use background::Manner;
