//! What `/proc` says of other threads and processes. They may end at any moment, and `/proc` may be
//! missing or hide them, so every answer has a form for "unknown".
//!
//! The `procfs` crate does not serve here, because it cannot read the status of a thread whose name is
//! not UTF-8. The kernel makes such a name whenever it cuts a long one in the middle of a character.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;

/// One reading of a thread's proc_pid_status(5). A process is known by its first thread.
pub struct Status(String);

impl Status {
    pub fn of(thread: u32) -> Option<Self> {
        Self::read(&format!("/proc/{thread}/status"))
    }

    pub fn own() -> Option<Self> {
        Self::read("/proc/self/status")
    }

    fn read(path: &str) -> Option<Self> {
        Some(Self(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned()))
    }

    /// The rest of the line that starts with `label`, such as `Name:`.
    pub fn field(&self, label: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(label)).map(str::trim)
    }

    /// The last number on that line.
    pub fn number<T: std::str::FromStr>(&self, label: &str) -> Option<T> {
        self.field(label)?.split_whitespace().next_back()?.parse().ok()
    }

    /// The letter for its state: `R` for runnable, `S` for asleep, `T` for stopped by a signal.
    pub fn state(&self) -> Option<char> {
        self.field("State:")?.chars().next()
    }

    /// Whether the thread blocks this signal.
    pub fn blocks(&self, signal: i32) -> bool {
        let mask = self.field("SigBlk:").and_then(|mask| u64::from_str_radix(mask, 16).ok());
        mask.is_some_and(|mask| mask >> (signal - 1) & 1 != 0)
    }
}

/// A field of proc_pid_stat(5), numbered as in that page, from the third on.
pub fn stat_field(stat: &[u8], number: usize) -> Option<&str> {
    // The thread chooses its name, which ends at the last parenthesis.
    let after_name = stat.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_whitespace().nth(number - 3)
}

/// The kernel's random id for this boot.
pub fn boot_id() -> Option<String> {
    Some(fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().to_owned())
}

/// The inode of one of this process's namespaces, or 0 if `/proc` does not say.
pub fn namespace(kind: &str) -> u64 {
    fs::metadata(format!("/proc/self/ns/{kind}")).map_or(0, |metadata| metadata.ino())
}

/// Whether the ids in `/proc` are the ones that this process's system calls take. They are not if it
/// was mounted in an outer PID namespace, where this process has more than one id.
pub fn is_own_proc() -> bool {
    Status::own().is_some_and(|status| {
        status.field("NSpid:").is_none_or(|ids| ids.split_whitespace().count() == 1)
    })
}

/// The ids of a process's threads.
pub fn threads(pid: u32) -> Option<Vec<u32>> {
    numbers_in(&format!("/proc/{pid}/task"))
}

fn numbers_in(directory: &str) -> Option<Vec<u32>> {
    let entries = fs::read_dir(directory).ok()?.flatten();
    Some(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}

/// Which process is whose child. Not every kernel lists a process's children, so the first question
/// reads the parent of every process, and later questions get the answers of that moment.
#[derive(Default)]
pub struct ProcessTree(OnceCell<HashMap<u32, Vec<u32>>>);

impl ProcessTree {
    pub fn children(&self, pid: u32) -> &[u32] {
        let all = self.0.get_or_init(|| {
            let mut all = HashMap::<_, Vec<_>>::new();
            for child in numbers_in("/proc").unwrap_or_default() {
                if let Some(parent) = Status::of(child).and_then(|status| status.number("PPid:")) {
                    all.entry(parent).or_default().push(child);
                }
            }
            all
        });
        all.get(&pid).map_or(&[], Vec::as_slice)
    }

    /// The process and all below it, parents before their children.
    pub fn family(&self, pid: u32) -> Vec<u32> {
        let (mut family, mut next) = (vec![pid], 0);
        while let Some(&parent) = family.get(next) {
            // Each process has one parent, so a circle made by reused ids can only lead back to `pid`.
            family.extend(self.children(parent).iter().filter(|&&child| child != pid));
            next += 1;
        }
        family
    }
}
