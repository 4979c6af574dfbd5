//! The segment as a file: finding, creating and checking it.

mod access;
mod append;
mod claim;
mod create;
mod default;
mod location;
mod name_lock;
mod open;
#[cfg(feature = "internal")]
mod replace;
mod sizes;
mod space;

pub use create::Settings;
pub use default::{Chosen, choose_default, named_default};
pub use location::{Location, SegmentName};
pub use name_lock::NameLock;
pub use open::SegmentFile;
pub use sizes::Sizes;
#[cfg(feature = "internal")]
pub use {
    access::Access, access::group_id, default::current_default, replace::Replacement,
    sizes::parse_size, space::pieces,
};

/// 64-bit FNV-1a. It is part of the format: it picks hash chains and the bytes of name locks.
pub fn hash(bytes: impl IntoIterator<Item = u8>) -> u64 {
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}
