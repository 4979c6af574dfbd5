//! Whether systemd-logind will delete a segment when its owner logs out.

use nix::unistd::{Uid, User};
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Where logind's settings are. A file hides those of the same name that come later.
const DIRECTORIES: [&str; 4] =
    ["/etc/systemd", "/run/systemd", "/usr/local/lib/systemd", "/usr/lib/systemd"];
/// This file shows that logind runs. Its directory would not, since that exists without logind.
const SEAT: &str = "/run/systemd/seats/seat0";
const LINGER: &str = "/var/lib/systemd/linger";

/// A warning that names the remedy, if logind will delete the file.
pub fn logout_warning(path: &Path) -> Option<String> {
    let owner = path.metadata().ok()?.uid();
    // logind spares system users. Dynamic users and nobody do not log in.
    if matches!(owner, 0..1000 | 61184..=65535) || !Path::new(SEAT).exists() {
        return None;
    }
    if !path.canonicalize().ok()?.starts_with(fs::canonicalize("/dev/shm").ok()?) {
        return None;
    }
    let user = User::from_uid(Uid::from_raw(owner)).ok()??.name;
    (removes_ipc() && !Path::new(LINGER).join(&user).exists()).then(|| {
        format!(
            "logind's RemoveIPC will delete {path:?}, with its locks and decisions, when user \
             {user:?} last logs out; run `loginctl enable-linger {owner}`, or use a segment that \
             root owns or that is outside /dev/shm"
        )
    })
}

/// Whether logind's `RemoveIPC` is on, as it is by default. logind reads its main file and then the
/// drop-ins in the order of their names, and the last setting wins.
fn removes_ipc() -> bool {
    let directories = DIRECTORIES.map(Path::new);
    let main = directories.iter().map(|it| it.join("logind.conf")).find(|file| file.exists());
    let mut drop_ins = BTreeMap::new();
    let listings = directories.iter().flat_map(|it| it.join("logind.conf.d").read_dir());
    for entry in listings.flatten().flatten() {
        let name = entry.file_name();
        if name.as_encoded_bytes().ends_with(b".conf") && name.as_encoded_bytes()[0] != b'.' {
            drop_ins.entry(name).or_insert(entry.path());
        }
    }
    let mut files = main.into_iter().chain(drop_ins.into_values()).rev().flat_map(fs::read);
    files.find_map(|text| setting(&String::from_utf8_lossy(&text))).unwrap_or(true)
}

fn setting(text: &str) -> Option<bool> {
    let (mut section, mut found) = ("", None);
    for line in text.lines().map(str::trim) {
        match line.split_once('=') {
            _ if line.starts_with('[') => section = line,
            Some((key, value)) if section == "[Login]" && key.trim() == "RemoveIPC" => {
                match value.trim().to_ascii_lowercase().as_str() {
                    "1" | "yes" | "y" | "true" | "t" | "on" => found = Some(true),
                    "0" | "no" | "n" | "false" | "f" | "off" => found = Some(false),
                    _ => {}
                }
            }
            _ => {}
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::setting;

    #[test]
    fn only_the_last_valid_setting_in_the_login_section_counts() {
        assert_eq!(setting("[Login]\n#RemoveIPC=no\n[Other]\nRemoveIPC=no"), None);
        assert_eq!(setting("RemoveIPC=no"), None);
        assert_eq!(setting("[Login]\nRemoveIPC=1\n RemoveIPC = Off \nRemoveIPC=x"), Some(false));
        assert_eq!(setting("[Login]\nRemoveIPC=no\nRemoveIPC=yes"), Some(true));
    }
}
