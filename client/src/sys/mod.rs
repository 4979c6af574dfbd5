//! System calls. The crate's only other `unsafe` is in `runtime::slots`, `objects::mutex` and
//! `objects::residence`.

#![allow(unsafe_code)]

pub mod file_lock;
pub mod futex;
pub mod mapping;
pub mod mount;
pub mod process;
pub mod robust;
pub mod scheduler;
