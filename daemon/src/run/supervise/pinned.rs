//! Keeping the command of `pin -- deltalock lock` pinned. A grant is not inherited, so the command
//! must ask for its own.

use crate::cores::{Cores, THIS_THREAD};
use deltalock::Pinned;
use deltalock::internal::set_affinity;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const VARIABLE: &str = "DELTALOCK_PINNED";

/// The environment variable by which `pin` describes its grant to the program that it executes.
/// `before` are the cores that the process had until it was pinned.
pub fn describe_grant(
    grant: &Pinned,
    before: &Cores,
    socket: Option<&Path>,
) -> (&'static str, OsString) {
    let (pid, cpu, priority) = (std::process::id(), grant.cpu(), grant.priority());
    let mut value = OsString::from(format!("{pid} {cpu} {priority} {before} "));
    value.extend(socket.map(Path::as_os_str));
    (VARIABLE, value)
}

/// If `pin` executed this process, this gives up the grant and returns the words that get the
/// command the same one. If the wrapper stayed on that core, a busy command would starve it, and it
/// could not pass signals on.
pub fn hand_over() -> Option<Vec<OsString>> {
    let value = std::env::var_os(VARIABLE)?;
    let fields = value.as_bytes().splitn(5, |&byte| byte == b' ').map(OsStr::from_bytes);
    let [pid, cpu, priority, before, socket] = fields.collect::<Vec<_>>()[..] else { return None };
    if pid.to_str()?.parse() != Ok(std::process::id()) {
        return None;
    }
    // The daemon takes back the grant of a thread that changes its cores.
    let _ = set_affinity(THIS_THREAD, &before.to_str()?.parse::<Cores>().ok()?.0);
    let mut words = vec!["/proc/self/exe".into(), "pin".into()];
    for (flag, value) in [("--cpu=", cpu), ("--priority=", priority), ("--socket=", socket)] {
        words.extend((!value.is_empty()).then(|| [flag.as_ref(), value].join(OsStr::new(""))));
    }
    words.push("--".into());
    Some(words)
}
