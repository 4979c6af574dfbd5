//! System calls. The crate's only other `unsafe` is in `process::participant`, `api::mutex`,
//! `api::queue::in_place` and `api::fast_path`.

#![allow(unsafe_code)]

pub mod clock;
pub mod copy;
pub mod descriptor;
pub mod file_lock;
pub mod fork;
pub mod futex;
pub mod loader;
pub mod mapping;
pub mod membarrier;
pub mod mount;
pub mod procfs;
pub mod robust;
pub mod scheduler;
pub mod thread;
