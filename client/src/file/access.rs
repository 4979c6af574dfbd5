//! Who may use a segment: the mode and group of a new one, and the way in for somebody who is refused.

use crate::{Error, Result};
use nix::unistd::{Gid, Group, Uid, User, getegid, geteuid, getgroups};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The mode and group that the caller asks for. The environment fills in what it leaves out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    pub mode: Option<u32>,
    pub group: Option<u32>,
    /// Whether the caller's group may read and write if nobody gives a mode.
    pub shares: bool,
}

impl Access {
    pub fn check(self) -> Result<()> {
        match self.mode {
            Some(mode) if !is_usable(mode) => Err(bad_mode(format_args!("mode {mode:o}"))),
            _ => Ok(()),
        }
    }

    /// The mode and the group of a segment that is created now.
    pub fn resolve(self) -> Result<(u32, Option<u32>)> {
        let (mut mode, mut group, mut shares) = (self.mode, self.group, self.shares);
        if let (None, Some(text)) = (mode, variable("DELTALOCK_MODE")) {
            let bits = u32::from_str_radix(&text, 8).ok().filter(|&bits| is_usable(bits));
            mode = Some(bits.ok_or_else(|| bad_mode(format_args!("DELTALOCK_MODE={text:?}")))?);
        }
        if let (None, Some(text)) = (group, variable("DELTALOCK_GROUP")) {
            group = Some(group_id(&text).ok_or_else(|| {
                Error::InvalidArgument(format!(
                    "there is no group {text:?}; set DELTALOCK_GROUP to a group's name or number"
                ))
            })?);
            shares = true;
        }
        Ok((mode.unwrap_or(if shares { 0o660 } else { 0o600 }), group))
    }
}

/// The value of an environment variable, unless it is unset or empty.
pub fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name).filter(|value| !value.is_empty())?;
    Some(value.to_string_lossy().into_owned())
}

fn is_usable(mode: u32) -> bool {
    mode & !0o777 == 0 && mode & 0o600 == 0o600
}

fn bad_mode(what: std::fmt::Arguments<'_>) -> Error {
    Error::InvalidArgument(format!(
        "{what} will not do: give permission bits that let the owner read and write, such as 660"
    ))
}

/// A group's name, else its number, as chgrp(1) takes it.
pub fn group_id(text: &str) -> Option<u32> {
    match Group::from_name(text) {
        Ok(Some(group)) => Some(group.gid.as_raw()),
        // To chown(2), the highest number means "no change".
        _ => text.parse().ok().filter(|&gid| gid != u32::MAX),
    }
}

pub fn is_member(group: Gid) -> bool {
    group == getegid() || getgroups().is_ok_and(|ours| ours.contains(&group))
}

/// What would let this process open a file that it was denied. `None` if the file is out of reach.
pub fn way_in(path: &Path, writable: bool) -> Option<String> {
    let file = path.symlink_metadata().ok()?;
    let (owner, group) = (Uid::from_raw(file.uid()), Gid::from_raw(file.gid()));
    let is_own = owner == geteuid();
    let owner = User::from_uid(owner).ok().flatten().map_or(owner.to_string(), |it| it.name);
    let name = Group::from_gid(group).ok().flatten().map_or(group.to_string(), |it| it.name);
    let needed = if writable { 0o060 } else { 0o040 };
    let way = if is_own {
        format!("run `chmod u+rw {path:?}`")
    } else if is_member(group) {
        format!("have its owner, user {owner}, run `chmod g+rw {path:?}`")
    } else if file.mode() & needed == needed {
        format!("join the group {name} (as root: `usermod -aG {name} USER`) and log in again")
    } else {
        format!(
            "have its owner, user {owner}, share it with a group of yours by `chgrp GROUP {path:?}` \
             and `chmod g+rw {path:?}`"
        )
    };
    Some(format!(
        "{way}, or choose another segment with DELTALOCK_SEGMENT; `deltalock init --mode 660 \
         --group GROUP` creates a shared one"
    ))
}
