//! Waiting with the calling thread (`blocking`), or on behalf of an event loop (the rest).

pub mod background;
pub mod blocking;
pub mod pending;
pub mod pipe;
