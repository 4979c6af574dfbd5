//! How participants wait. Nothing here lets anybody into an object, so a fault here can cost time but
//! cannot give two holders.
//!
//! There are three ways to wait, and every object uses one of them:
//!
//! | Way | For | Who is woken |
//! |---|---|---|
//! | [`turns`] | locks, permits and elections | the first waiter, for whom the object can be reserved |
//! | [`takers`] | messages and room for them | one sleeper for each, and nothing is reserved |
//! | [`observers`] | values, leaders, events and barriers | everybody |
//!
//! All three show their waiters in a [`waitlist`], and sleep by [`parking`]. A condition variable uses
//! those two directly, because its notifications must outlast their waiters.

pub mod observers;
pub mod parking;
pub mod roster;
pub mod slot_set;
pub mod takers;
pub mod turns;
pub mod waitlist;
