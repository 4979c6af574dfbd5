//! Kills a real process at each step of every default protocol.
//!
//! Each test is a scene with a victim, which is played again and again on a fresh segment. The
//! victim is single-stepped with ptrace and killed at the first step at which no earlier one died.
//! The survivors must then go on, be told of a death inside, and find that nothing has leaked.

mod agreement;
mod election;
mod lock;
mod meetings;
mod permits;
mod queue;
mod real_time;
mod segment;
mod several;
mod shared;
mod signals;
mod stage;
mod tracer;
mod witness;
