//! Writing Δ and the report into the segment. Any client can damage that file, so the daemon never
//! maps it and trusts nothing in it. It never replaces the file either, since clients may be using it.

use crate::args::Creation;
use crate::failure::{Failure, code};
use crate::report::Report;
use deltalock::internal::Inspector;
use deltalock::{Error, Options};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;
use tracing::{info, warn};

pub struct Publisher {
    name: String,
    options: Options,
    file: Inspector,
    /// Why the file is not being written, if it is not.
    trouble: Option<String>,
}

impl Publisher {
    /// Opens or creates the segment, and becomes its only daemon.
    pub fn open(name: &str, creation: &Creation) -> Result<Self, Failure> {
        let options = creation.options();
        let file = claim(name, &options)?;
        if let Ok(metadata) = file.path().metadata() {
            let (mode, group) = (metadata.mode() & 0o777, metadata.gid());
            if creation.mode().is_some_and(|asked| asked != mode)
                || creation.group.is_some_and(|asked| asked != group)
            {
                warn!(
                    "{:?} keeps its mode {mode:o} and group {group}: --mode and --group are for a \
                     new segment; use chmod and chgrp on this one",
                    file.path()
                );
            }
        }
        Ok(Self { name: name.into(), options, file, trouble: None })
    }

    /// Moves to the file that has the segment's name now, and checks that it is still a segment.
    fn follow(&mut self) {
        let checked = if self.file.is_current() {
            Inspector::open(&self.name).map(drop).map_err(Failure::from)
        } else {
            claim(&self.name, &self.options).map(|file| self.file = file)
        };
        self.set_trouble(checked.err().map(|failure| failure.to_string()));
    }

    /// Clients' timed writes, and how many of them were late.
    pub fn timing_counts(&self) -> Option<(u64, u64)> {
        self.file.timing_counts().ok().filter(|_| self.trouble.is_none())
    }

    pub fn publish(&mut self, report: &Report) {
        // Something else may have been copied over the file since the last look.
        self.follow();
        if self.trouble.is_none() {
            let delta = report.calibration.as_ref().map(|c| Duration::from_nanos(c.delta_ns));
            let written = self.file.publish(delta, &report.encode());
            self.set_trouble(written.err().map(|error| error.to_string()));
        }
    }

    /// Logs each change, and not each failure, since a write is tried every second.
    fn set_trouble(&mut self, trouble: Option<String>) {
        match &trouble {
            _ if trouble == self.trouble => {}
            Some(trouble) => warn!("not publishing: {trouble}"),
            None => info!("publishing again"),
        }
        self.trouble = trouble;
    }
}

fn claim(name: &str, options: &Options) -> Result<Inspector, Failure> {
    let (file, created) = Inspector::open_or_create(name, options).map_err(with_remedy)?;
    let path = file.path();
    if !file.lock_daemon()? {
        return Err(Failure::new(
            code::TEMPORARY,
            format_args!(
                "another daemon is already running on {path:?}; stop it, or choose another segment"
            ),
        ));
    }
    info!("{} segment {path:?}", if created { "created" } else { "using" });
    Ok(file)
}

/// Replaces the advice in the library's error, which is meant for clients, with advice for whoever
/// runs the service.
fn with_remedy(error: Error) -> Failure {
    let (path, cause, errno) = match &error {
        Error::Io { action, path, source, .. } => {
            (path, format!("cannot {action} {path:?}: {source}"), source.raw_os_error())
        }
        Error::Untrusted { path, reason, .. } => {
            (path, format!("refusing {path:?}: {reason}"), None)
        }
        _ => return error.into(),
    };
    let directory = path.parent().unwrap_or(path);
    let remedy = match errno {
        Some(libc::EROFS) => format!(
            "under systemd, add ReadWritePaths={directory:?} to [Service] with `systemctl edit \
             deltalock`"
        ),
        None | Some(libc::EACCES) if path.symlink_metadata().is_ok() => format!(
            "stop the segment's users, delete {path:?}, and start the daemon before them; or if \
             you trust the file, give it to the daemon's group with chgrp and `chmod g+rw`"
        ),
        Some(libc::EACCES) => format!(
            "let the daemon's user write to {directory:?}; under systemd, ProtectHome also hides \
             /home, /root and /run/user"
        ),
        _ => return error.into(),
    };
    Failure::new(Failure::from(error).code, format_args!("{cause}; {remedy}"))
}
