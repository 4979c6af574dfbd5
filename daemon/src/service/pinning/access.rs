//! Who may ask, by the credentials that the kernel recorded when they connected.

use super::{Refusal, Settings};
use nix::sys::socket::UnixCredentials;
use nix::unistd::geteuid;
use std::collections::BTreeSet;
use std::fmt;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

pub struct Access {
    users: BTreeSet<u32>,
    groups: BTreeSet<u32>,
}

impl Access {
    pub fn new(settings: &Settings, segment_group: Option<u32>) -> Self {
        let (users, groups) = (&settings.allow_user, &settings.allow_group);
        let default = segment_group.filter(|_| users.is_empty() && groups.is_empty());
        Self {
            users: users.iter().copied().chain([0, geteuid().as_raw()]).collect(),
            groups: groups.iter().copied().chain(default).collect(),
        }
    }

    pub fn check(&self, stream: &UnixStream, peer: &UnixCredentials) -> Result<(), Refusal> {
        if self.users.contains(&peer.uid())
            || self.groups.contains(&peer.gid())
            || supplementary_groups(stream).iter().any(|group| self.groups.contains(group))
        {
            return Ok(());
        }
        Err(format!(
            "user {} is not allowed, only {self}; see the daemon's --allow-user and --allow-group",
            peer.uid()
        ))
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let users = self.users.iter().map(|user| format!("user {user}"));
        let groups = self.groups.iter().map(|group| format!("group {group}"));
        f.write_str(&users.chain(groups).collect::<Vec<_>>().join(", "))
    }
}

/// The caller's supplementary groups. There are none if the kernel does not say.
#[allow(unsafe_code)]
fn supplementary_groups(stream: &UnixStream) -> Vec<u32> {
    let mut groups = Vec::<libc::gid_t>::new();
    // The first call learns the size.
    for _ in 0..2 {
        let mut bytes = size_of_val(&groups[..]) as libc::socklen_t;
        let (fd, buffer) = (stream.as_raw_fd(), groups.as_mut_ptr().cast());
        // SAFETY: the kernel writes at most `bytes` bytes, which is the buffer's size.
        let result = unsafe {
            libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERGROUPS, buffer, &mut bytes)
        };
        groups.resize(bytes as usize / size_of::<libc::gid_t>(), libc::gid_t::MAX);
        if result == 0 {
            return groups;
        }
    }
    Vec::new()
}
