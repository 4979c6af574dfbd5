//! Crash-safe locks, message queues and leader election for unrelated Linux processes, through a
//! shared-memory file.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let app = dir.path().join("app");
//! # let app = app.to_str().unwrap();
//! let segment = deltalock::Segment::open(app)?; // a name such as "app", or a path
//!
//! let lock = segment.lock("jobs")?;
//! let guard = lock.acquire()?;
//! if guard.owner_died() {
//!     // The last holder was killed inside: check what it was working on.
//! }
//! drop(guard);
//!
//! let leadership = segment.election("scheduler")?.campaign(b"10.0.0.1:80")?;
//! assert!(leadership.is_leader());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! - **Never two holders**, under any scheduling, unless you pick an [`Algorithm`] that assumes Δ.
//! - **A dead holder is replaced at once**, and its successor is told. A stopped one keeps what it holds.
//! - **No message is lost.** A [`Queue`] gives a dead receiver's message to the next one.
//! - **No system call** to take a lock that nobody else wants, and no daemon is needed.
//!
//! # Threads and forks
//! A [`Guard`] belongs to its thread, and the thread's death releases it. A [`Leadership`] or an
//! [`OwnedGuard`] belongs to the process. A forked child keeps the handles and holds nothing: its
//! copies of guards release nothing, and it must not touch the data behind them.
//!
//! The library starts a thread only for leaderships, owned guards and messages, and futures, and for a lock that is
//! entered many thousand times in a row; see [`Options::resident`]. These threads block all signals,
//! and do not keep the process alive.

#![deny(missing_docs)]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("deltalock needs 64-bit Linux");

mod acquire;
mod algorithms;
mod api;
mod error;
mod file;
mod holding;
#[cfg(feature = "internal")]
mod inspect;
mod liveness;
mod machine;
mod name;

mod pin;
mod process;
mod segment;
mod shape;
mod store;
mod sys;
mod tuning;
mod wait;

pub use acquire::pending::Pending;
pub use api::barrier::Barrier;
pub use api::byte_value::ByteValue;
pub use api::condvar::{Condvar, LockGuard};
pub use api::consensus::{BinaryAlgorithm, BinaryConsensus, Consensus};
pub use api::election::{Election, Leader, Observer};
pub use api::event::Event;
pub use api::guard::Guard;
pub use api::holders::Holder;
pub use api::leadership::Leadership;
pub use api::lock::{Algorithm, Lock, RwLock};
pub use api::mutex::{Mutex, MutexGuard};
pub use api::owned_guard::OwnedGuard;
pub use api::permits::Permits;
pub use api::queue::{Draft, Message, OwnedMessage, Queue};
pub use api::semaphore::{Semaphore, SemaphoreAlgorithm};
pub use api::test_and_set::{PairSide, PairTestAndSet, TestAndSet};
pub use api::timed_register::{Reading, TimedRegister};
pub use api::value::Value;
/// The crate that [`Pod`] comes from. Its derive macros look for it by name, so a crate that does not
/// depend on it must say where it is:
///
/// ```
/// #[derive(Clone, Copy, deltalock::Pod, deltalock::Zeroable)]
/// #[bytemuck(crate = "deltalock::bytemuck")]
/// #[repr(C)]
/// struct Stats {
///     hits: u64,
///     misses: u64,
/// }
/// ```
pub use bytemuck;
pub use bytemuck::{Pod, Zeroable};
pub use error::{Error, Result};
pub use pin::{PinRequest, Pinned};
pub use segment::{Options, Segment};
pub use wait::{Canceller, Wait};

/// The longest leader value or consensus proposal, in bytes.
pub const MAX_VALUE: usize = deltalock_layout::MAX_VALUE;

/// For the `deltalock` binary, the C library and `deltalock-etcd` alone. It may change in any release.
#[cfg(feature = "internal")]
#[doc(hidden)]
pub mod internal {
    pub use crate::api::fast_path::FastPath;
    pub use crate::api::foreign::*;
    pub use crate::api::mutex::raw_mutex;
    pub use crate::api::queue::Room;
    pub use crate::file::{Chosen, current_default, group_id, hash, named_default};
    pub use crate::inspect::{
        Inspector, ObjectInfo, Participant, Releaser, Snapshot, show_process_as,
    };
    pub use crate::name::stored_name;
    pub use crate::pin::DEFAULT_SOCKET;
    pub use crate::process::{let_main_thread_keep, spawn_etcd_helper};
    pub use crate::segment::{choose_default, with_access};
    pub use crate::store::internal::*;
    pub use crate::sys::descriptor::above_stdio;
    pub use crate::sys::fork::forks;
    pub use crate::sys::scheduler::{Schedule, affinity, set_affinity};
    pub use crate::sys::thread::{ExitHook, Uncancellable, serial};
    pub use crate::tuning::{DELTA_RANGE_NS, RESIDENT_STREAK};
    pub use crate::wait::FIRST_TRY;
}
