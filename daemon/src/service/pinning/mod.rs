//! Granting cores and real-time priorities to the threads that ask.
//!
//! `control` learns who asks for what, `grants` decides and keeps watch, and `grant` makes the
//! system calls.

mod access;
mod budget;
mod children;
mod control;
mod grant;
mod grants;
mod ledger;
mod request;
mod settings;
mod socket;
mod task;

pub use settings::Settings;

use crate::cores::{Cores, THIS_THREAD};
use crate::failure::Failure;
use crate::report::Pinning;
use crate::service::calibration::realtime_denied;
use access::Access;
use control::{Call, Control};
use deltalock::internal::{DEFAULT_SOCKET, Schedule};
use grants::Grants;
use nix::unistd::geteuid;
use request::Request;
use socket::Socket;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Instant;
use tracing::info;

/// Why a request is turned down, and the remedy, in one line for the caller.
type Refusal = String;

/// What one turn of the loop did.
#[derive(Default)]
pub struct Served {
    /// Whether it spent time on a caller.
    pub requests: bool,
    /// Whether the report may be different.
    pub changed: bool,
}

#[derive(Default)]
pub struct Pinner {
    /// The connections and the grants, or `None` if the daemon has no socket.
    open: Option<(Control, Grants)>,
    /// Why nothing is granted, although there are cores to grant.
    degraded: Option<String>,
    unanswered: Vec<(Call, Result<String, Refusal>)>,
}

impl Pinner {
    /// Binds the socket, and makes the calling thread outrank every grantee.
    pub fn start(settings: Settings, cores: Cores, group: Option<u32>) -> Result<Self, Failure> {
        let default = Path::new(DEFAULT_SOCKET);
        let path = settings.socket.as_deref().unwrap_or(default);
        let needed = !cores.0.is_empty();
        // With nothing to grant, the default socket is left to the account that it was set up for.
        let is_ours = |dir: &Path| dir.metadata().is_ok_and(|dir| dir.uid() == geteuid().as_raw());
        if settings.socket.is_none() && !needed && !default.parent().is_some_and(is_ours) {
            info!("granting nothing: there is no --cpus");
            return Ok(Self::default());
        }
        let (socket, ledger) = match Socket::bind(path) {
            Ok(bound) => bound,
            Err(failure) if settings.socket.is_some() => return Err(failure),
            Err(failure) => {
                info!("granting nothing: {failure}");
                let degraded = needed.then(|| format!("nothing is granted: {failure}"));
                return Ok(Self { degraded, ..Self::default() });
            }
        };
        let access = Access::new(&settings, group);
        let degraded = needed.then(|| take_charge(settings.max_priority).err()).flatten();
        if needed && degraded.is_none() {
            let most = settings.max_priority;
            info!("granting cores {cores} up to priority {most} to {access}, on {path:?}");
        } else {
            info!("granting nothing, and saying why on {path:?}");
        }
        let usable = if degraded.is_none() { cores } else { Cores::default() };
        let open = (Control::new(socket, access), Grants::new(settings, usable, ledger));
        Ok(Self { open: Some(open), degraded, unanswered: Vec::new() })
    }

    pub fn degraded(&self) -> Option<String> {
        self.degraded.clone()
    }

    pub fn report(&self) -> Pinning {
        self.open.as_ref().map(|(_, grants)| grants.report()).unwrap_or_default()
    }

    pub fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.open.iter().flat_map(|(control, _)| control.fds())
    }

    pub fn due(&self) -> Option<Instant> {
        let (control, grants) = self.open.as_ref()?;
        control.due().into_iter().chain(grants.due()).min()
    }

    /// Watches over the grants and carries out requests, whose answers wait for [`Self::answer`].
    pub fn advance(&mut self, now: Instant) -> Served {
        let Some((control, grants)) = &mut self.open else { return Served::default() };
        let (calls, requests) = control.receive(now);
        let mut changed = !calls.is_empty();
        if changed || grants.due().is_some_and(|due| due <= now) {
            changed |= grants.check(now);
        }
        for call in calls {
            let answer = match (call.request, &self.degraded) {
                (Request::Pin { .. }, Some(reason)) => Err(format!("it is degraded: {reason}")),
                (Request::Pin { thread, core, priority }, None) => call
                    .thread(thread)
                    .and_then(|task| grants.grant(task, core, priority, now))
                    .map(|(core, priority)| format!("granted {core} {priority}")),
                (Request::Release { thread }, _) => call.thread(thread).map(|task| {
                    grants.release(&task, "it was released");
                    "released".into()
                }),
            };
            self.unanswered.push((call, answer));
        }
        Served { requests, changed }
    }

    pub fn answer(&mut self) {
        let Some((control, grants)) = &mut self.open else { return };
        for (call, answer) in self.unanswered.drain(..) {
            let heard = control.answer(&call, &answer);
            if let (Request::Pin { thread, .. }, Ok(_), false) = (call.request, answer, heard)
                && let Ok(task) = call.thread(thread)
            {
                grants.release(&task, "it gave up waiting");
            }
        }
    }

    /// Takes every grant back, since nobody would watch over it, and removes the socket.
    pub fn stop(&mut self) {
        if let Some((control, grants)) = self.open.take() {
            // The socket is removed before the ledger is unlocked. Otherwise a new daemon could bind
            // the name in between, and this one would remove that daemon's socket.
            drop(control);
            grants.release_all();
        }
    }
}

/// Checks that this thread can find grantees and preempt them.
fn take_charge(max_priority: u8) -> Result<(), String> {
    if !crate::sys::procfs::is_own_proc() {
        return Err("/proc does not show this PID namespace, so callers cannot be identified; \
                    mount one that does"
            .into());
    }
    Schedule::fifo(max_priority + 1).apply(THIS_THREAD).map_err(realtime_denied)
}
