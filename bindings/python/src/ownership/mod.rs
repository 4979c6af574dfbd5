//! Deciding who in this process holds a lock.
//!
//! **The holder is the thread, greenlet or task that made the call, within its `contextvars`
//! context.** `caller` finds the first half of that and `context` the second, and
//! `Holder::is_current` puts them together. `ledger` lists each name's acquisitions with their
//! holders. `request` consults it to re-enter or to refuse a wait that could never end, and
//! `release` to find the acquisition that a release means.
//!
//! `RLock` follows that rule alone. The older classes were released with some exceptions to it,
//! which are all in `inference`.

pub mod advice;
pub mod caller;
pub mod context;
pub mod holder;
pub mod inference;
pub mod ledger;
pub mod release;
pub mod request;
pub mod settings;
