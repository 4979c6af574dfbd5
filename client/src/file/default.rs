//! Which segment is the default: the host's, or the user's own if they cannot use that.
//!
//! Two defaults at once would mean two holders. So each process holds a [`Claim`] to its side, and a
//! newcomer follows the first of these rules that applies:
//!
//! 1. Other processes of the user are on one side: it joins them, or is refused.
//! 2. The user has a segment of their own: it keeps to that.
//! 3. It takes the host's, and if that is closed to it, creates its own.
//!
//! Version 0.1.0 knows only the host's and takes no claim. Its processes count for the first rule
//! if the host's is private to this user, and are looked for in `/proc` before the last step.

use super::claim::{Claim, HOST, Side};
use super::create::Settings;
use super::location::Location;
use super::name_lock::NameLock;
use super::open::SegmentFile;
use crate::sys::clock::{random, sleep};
use crate::sys::descriptor::above_stdio;
use crate::sys::procfs;
use crate::{Error, Result};
use deltalock_layout::lock_bytes::FIRST_COOKIE;
use nix::unistd::{Uid, geteuid};
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// `DELTALOCK_SEGMENT`, which takes the place of all these rules.
pub fn named_default() -> Result<Option<String>> {
    let name = std::env::var_os("DELTALOCK_SEGMENT").filter(|name| !name.is_empty());
    name.map(|name| name.into_string()).transpose().map_err(|name| Error::InvalidName {
        name: name.to_string_lossy().into_owned(),
        reason: "DELTALOCK_SEGMENT must be UTF-8",
    })
}

/// The default to look at, for a caller that takes no part in it.
#[cfg(feature = "internal")]
pub fn current_default() -> Result<String> {
    let defaults = Defaults::new()?;
    let Ok(claim) = Claim::open(defaults.user) else { return Ok(HOST.into()) };
    let side = match defaults.side_in_use(&claim) {
        Ok(Some(side)) => side,
        _ if defaults.has_own() => Side::Own,
        _ => Side::Host,
    };
    Ok(defaults.name(side))
}

/// A default segment. While this lasts, the user's other processes choose no other.
#[cfg_attr(not(feature = "internal"), expect(dead_code, reason = "only the commands ask"))]
pub struct Chosen {
    /// Its bare name.
    pub name: String,
    /// Whether it is the user's own, and not the host's.
    pub is_own: bool,
    /// Whether choosing it created it.
    pub created: bool,
    pub(crate) claim: Claim,
}

/// Opens the default, and creates it if there are settings.
pub fn choose_default(settings: Option<&Settings>) -> Result<(Chosen, SegmentFile)> {
    let defaults = Defaults::new()?;
    let mut created = [false; 2];
    // A process that is backing off holds its claim for a moment, so no conflict is final at once.
    let mut pauses_ms = [1, 2, 4, 8, 16, 32, 64, 128, 256].into_iter();
    loop {
        let conflict = match defaults.attempt(settings, &mut created)? {
            Ok(chosen) => return Ok(chosen),
            Err(conflict) => conflict,
        };
        sleep(random() % (pauses_ms.next().ok_or(conflict)? * 1_000_000));
    }
}

struct Defaults {
    user: Uid,
    host: Location,
    own: Location,
}

fn own_name(user: Uid) -> String {
    format!("default-user-{user}")
}

impl Defaults {
    fn new() -> Result<Self> {
        let user = geteuid();
        Ok(Self { user, host: Location::of(HOST)?, own: Location::of(&own_name(user))? })
    }

    fn name(&self, side: Side) -> String {
        if side == Side::Own { own_name(self.user) } else { HOST.into() }
    }

    /// Tries once to choose a default and open it. The inner error is a conflict with the user's other
    /// processes, which may be over by the next attempt.
    fn attempt(
        &self,
        settings: Option<&Settings>,
        created: &mut [bool; 2],
    ) -> Result<Result<(Chosen, SegmentFile)>> {
        let claim =
            Claim::open(self.user).map_err(Error::io("open the directory of", &self.host.path))?;
        let in_use = match self.side_in_use(&claim) {
            Err(conflict @ Error::TwoDefaults { .. }) => return Ok(Err(conflict)),
            in_use => in_use?,
        };
        let mut side = in_use.unwrap_or(if self.has_own() { Side::Own } else { Side::Host });
        if side == Side::Host
            && !self.host.path.exists()
            && self.own.path.symlink_metadata().is_err()
        {
            // This also finds a user that has closed all its descriptors, and its claim with them.
            NameLock::check_unused(&self.own.path)?;
        }
        let mut opened = self.open(side, settings);
        if side == Side::Host
            && let Some(host) = opened.as_ref().err().and_then(|error| self.closed_host(error))
        {
            if in_use.is_some() || self.is_mapped(&host) {
                return Ok(Err(opened.err().map_or_else(|| self.conflict(), explain_refusal)));
            }
            (side, opened) = (Side::Own, self.open(Side::Own, settings));
        }
        let (file, is_new) = opened?;
        created[side as usize] |= is_new;
        if !claim.take(side)? {
            return Ok(Err(self.conflict()));
        }
        let (name, is_own) = (self.name(side), side == Side::Own);
        Ok(Ok((Chosen { name, is_own, created: created[side as usize], claim }, file)))
    }

    fn open(&self, side: Side, settings: Option<&Settings>) -> Result<(SegmentFile, bool)> {
        if side == Side::Host {
            return SegmentFile::open_or_create(&self.host, settings);
        }
        // Under this name, even a file that its owner has shared was put there by somebody else.
        let check = |file: Option<Metadata>| match file.map(|file| file.uid()) {
            Some(owner) if owner != self.user.as_raw() => Err(Error::Untrusted {
                path: self.own.path.clone(),
                reason: format!(
                    "it should be your own default segment, but belongs to user {owner}"
                ),
            }),
            _ => Ok(()),
        };
        check(self.own.path.symlink_metadata().ok())?;
        let (file, created) = SegmentFile::open_or_create(&self.own, settings)?;
        let opened = file.descriptor.get().and_then(fs::File::metadata);
        check(Some(opened.map_err(Error::io("examine", &file.path))?))?;
        Ok((file, created))
    }

    /// The file at `location`, if it is this user's.
    fn owned(&self, location: &Location) -> Option<Metadata> {
        location.path.symlink_metadata().ok().filter(|file| file.uid() == self.user.as_raw())
    }

    fn has_own(&self) -> bool {
        self.owned(&self.own).is_some()
    }

    fn side_in_use(&self, claim: &Claim) -> Result<Option<Side>> {
        let on_own = claim.is_taken(Side::Own)?;
        let on_host =
            claim.is_taken(Side::Host)? || ((on_own || self.has_own()) && self.uses_private_host());
        match (on_host, on_own) {
            (true, true) => Err(self.conflict()),
            (true, false) if self.has_own() && has_users(&self.own) => Err(self.conflict()),
            (true, false) => Ok(Some(Side::Host)),
            (false, _) => Ok(on_own.then_some(Side::Own)),
        }
    }

    /// Whether the host's is in use, and nobody but this user can open it.
    fn uses_private_host(&self) -> bool {
        self.owned(&self.host).is_some_and(|file| file.mode() & 0o022 == 0) && has_users(&self.host)
    }

    /// The host's file, if the error says that somebody else has put it out of this process's reach.
    fn closed_host(&self, error: &Error) -> Option<Metadata> {
        let is_closed = match error {
            Error::Io { source, .. } => source.raw_os_error() == Some(libc::EACCES),
            _ => matches!(error, Error::Untrusted { .. } | Error::NotASegment { .. }),
        };
        let file = self.host.path.symlink_metadata().ok();
        file.filter(|file| is_closed && file.uid() != self.user.as_raw())
    }

    /// Whether `/proc` shows a process of this user that has the host's file mapped.
    fn is_mapped(&self, host: &Metadata) -> bool {
        let list = || Some(fs::read_dir("/proc").ok()?.flatten().map(|it| it.path()).collect());
        let all: Vec<PathBuf> = above_stdio(list).unwrap_or_default();
        let is_ours = |process: &&PathBuf| {
            process.file_name().is_some_and(|pid| pid.as_encoded_bytes()[0].is_ascii_digit())
                && process.metadata().is_ok_and(|it| it.uid() == self.user.as_raw())
        };
        let (major, minor) = (libc::major(host.dev()), libc::minor(host.dev()));
        let wanted = format!(" {major:02x}:{minor:02x} {} ", host.ino());
        let maps = |process: &Path| {
            let is_host =
                |line: &[u8]| String::from_utf8_lossy(line).contains(&wanted).then_some(());
            procfs::find_line(&format!("{}/maps", process.display()), is_host).is_some()
        };
        // Once a process has changed its user, its directory is root's.
        maps(Path::new("/proc/self")) || all.iter().filter(is_ours).any(|process| maps(process))
    }

    fn conflict(&self) -> Error {
        Error::TwoDefaults { host: self.host.path.clone(), own: self.own.path.clone() }
    }
}

fn has_users(location: &Location) -> bool {
    SegmentFile::open(location, false)
        .is_ok_and(|file| file.is_locked(FIRST_COOKIE..i64::MAX) == Some(true))
}

/// Adds to a refusal of the host's default why the caller gets no segment of its own instead.
fn explain_refusal(mut error: Error) -> Error {
    const WHY: &str = "other processes of this user are on it, so you get no default of your own \
                       until they end";
    match &mut error {
        Error::Io { remedy, .. } => *remedy = format!("; {WHY}{remedy}").into(),
        Error::Untrusted { reason, .. } => *reason = format!("{reason}, and {WHY}"),
        _ => {}
    }
    error
}
