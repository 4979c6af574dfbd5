//! Keeping the guards of `deltalock` and `deltalock-etcd`, and giving them back.
//!
//! Every guard here belongs to the process, because Python may leave a block on another thread
//! than the one that entered it. Nothing in this folder knows who in the process is the holder.

pub mod guard;
pub mod handle;
pub mod office;
pub mod parting;
pub mod share;
pub mod window;
