//! [`deltalock`]'s exclusive lock and election across hosts, on etcd.
//!
//! ```no_run
//! # use deltalock_etcd::{Etcd, Wait};
//! let segment = deltalock::Segment::open_default()?;
//! let etcd = Etcd::open("http://10.0.0.1:2379,http://10.0.0.2:2379")?;
//!
//! let guard = etcd.lock(&segment, "backup")?.acquire()?;
//! println!("token {}", guard.token());
//! drop(guard);
//!
//! let leadership = etcd.election(&segment, "scheduler")?.campaign(b"10.0.0.7:80")?;
//! leadership.wait_lost(Wait::FOREVER);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A host's contenders queue in its segment, and the first of them contends in etcd as `etcdctl lock`
//! and `etcdctl elect` do. A hold rests on a lease that a background thread renews. **It can be
//! lost**, and its holder must then stop: see [`Guard::wait_lost`].
//!
//! Guards and leaderships belong to the process. A forked child keeps the handles and holds nothing.
//! The library's threads block all signals, and do not keep a process alive.

#![deny(missing_docs)]
#![forbid(unsafe_code)]

mod clock;
mod cluster;
mod contender;
mod duration;
mod election;
mod error;
mod gateway;
mod hold;
mod job;
mod line;
mod lock;
mod mark;
mod note;
mod observer;
mod options;
mod place;
mod queue;
mod ticket;
mod wait;

pub use cluster::Etcd;
pub use election::{Election, Leadership};
pub use error::{Error, Result};
pub use job::Pending;
pub use lock::{Guard, Lock};
pub use observer::{Leader, Observer};
pub use options::Options;
pub use wait::Wait;

/// For the `deltalock` binary and the fuzzers alone. It may change in any release.
#[cfg(feature = "internal")]
#[doc(hidden)]
pub mod internal {
    pub use crate::duration::parse_with_units;
    pub use crate::gateway::parse_response;
    pub use crate::note::{Stage, is_note, note_name};
    pub use crate::queue::Turn;
}
