//! `deltalock stress`, and the library under long or violent use.

mod command;
mod promises;
mod soak;
mod support;
mod system_calls;
