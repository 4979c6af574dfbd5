//! Every protocol, written once over the [`Machine`](machine::Machine) trait.
//!
//! The model checker compiles this directory as it stands, so it may name only `std`,
//! `deltalock_layout` and itself. It reaches shared memory, time and the kernel only through the
//! machine.
//!
//! | Module | Protocols |
//! |---|---|
//! | [`waiting`] | How a participant sleeps, and whose turn it is. All the others wait through it |
//! | [`lock`] | The default lock, for writers and for readers |
//! | [`permits`], [`election`] | Semaphores and elections, on timed registers |
//! | [`signal`] | Condition variables, values, events and barriers |
//! | [`messages`] | The message queue |
//! | [`papers`] | The papers' algorithms, as their figures give them |

pub mod election;
pub mod lock;
pub mod machine;
pub mod messages;
pub mod note;
pub mod papers;
pub mod permits;
pub mod signal;
pub mod waiting;
