//! Keeping the command of `pin -- deltalock lock` pinned. A grant is not inherited, so the command
//! must ask for its own.

use crate::cores::{Cores, THIS_THREAD};
use deltalock::Pinned;
use deltalock::internal::set_affinity;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const VARIABLE: &str = "DELTALOCK_PINNED";

/// The variable in which `pin` tells the program that it becomes of its grant. `before` are the
/// cores that it had.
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

/// If `pin` became this process, gives its grant up and returns the words that get a command the
/// same one. On that core, a busy command would keep this process from passing signals on.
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
