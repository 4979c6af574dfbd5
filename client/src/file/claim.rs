//! Shows which default segment a user's processes are on.

use super::location::SHARED_MEMORY;
use super::name_lock::Place;
use crate::{Error, Result};
use nix::unistd::Uid;
use std::path::Path;

/// The name of the host's default.
pub const HOST: &str = "default";

/// The two segments that can be a user's default.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Host,
    Own,
}

/// A read lock on a byte of `/dev/shm` that stands for a user and a side. It outlasts whatever
/// happens to the segment's file, and a forked child shares it.
pub struct Claim {
    place: Place,
    pub user: Uid,
}

impl Claim {
    /// Opens the place of a user's claims, without taking either side.
    pub fn open(user: Uid) -> std::io::Result<Self> {
        // No file has a name that starts with a zero byte.
        let key = format!("\0default {user}");
        Ok(Self { place: Place::open(Path::new(SHARED_MEMORY), Path::new(&key), 0)?, user })
    }

    /// Whether the claim still stands, which it does not once the program has closed its descriptor.
    pub fn is_open(&self) -> bool {
        self.is_taken(Side::Host).is_ok()
    }

    /// Whether any process of the user is on that side.
    pub fn is_taken(&self, side: Side) -> Result<bool> {
        let byte = side as u64;
        self.place.is_locked(byte..byte + 1).map_err(Error::io("examine", Path::new(SHARED_MEMORY)))
    }

    /// Takes a side, and returns false if the other side is taken too. Each process locks before it
    /// looks, so of two that take different sides, at least one is told.
    pub fn take(&self, side: Side) -> Result<bool> {
        let has_rival = self.place.share(side as u64);
        Ok(!has_rival.map_err(Error::io("lock", Path::new(SHARED_MEMORY)))?)
    }
}
