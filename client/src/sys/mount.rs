//! Where one mount ends and another begins.

use super::procfs;
use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The kernel's `struct statx` as words, for the fields in `mask`.
fn statx(path: &Path, mask: u32) -> Option<[u64; 32]> {
    let path = CString::new(path.as_os_str().as_bytes()).ok()?;
    let mut info = [0u64; 32];
    // SAFETY: the path ends in a null, and the kernel writes only the 256 bytes of `info`.
    let result = unsafe {
        libc::syscall(libc::SYS_statx, libc::AT_FDCWD, path.as_ptr(), 0, mask, info.as_mut_ptr())
    };
    (result == 0).then_some(info)
}

/// Whether a directory is the root of a mount. `None` before Linux 5.8, or if `statx` is denied.
pub fn is_root(directory: &Path) -> Option<bool> {
    const STATX_ATTR_MOUNT_ROOT: u64 = 0x2000;
    let [_, attributes, _, _, _, _, _, known, ..] = statx(directory, 0)?;
    (known & STATX_ATTR_MOUNT_ROOT != 0).then_some(attributes & STATX_ATTR_MOUNT_ROOT != 0)
}

/// A name for a canonical path that is the same through every mount: the device of its file system,
/// followed by the path from that file system's root. The file need not exist.
pub fn name_on_device(path: &Path) -> Option<Vec<u8>> {
    const STATX_MNT_ID: u32 = 0x1000;
    let info = statx(path, STATX_MNT_ID).or_else(|| statx(path.parent()?, STATX_MNT_ID))?;
    let id = format!("{} ", info[18]);
    // The path is escaped as `mountinfo` escapes its paths, so that the two can be compared.
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    let path: Vec<u8> = path.as_os_str().as_bytes().iter().flat_map(escape).collect();
    procfs::find_line("/proc/self/mountinfo", |line| {
        let fields: Vec<_> =
            line.strip_prefix(id.as_bytes())?.splitn(5, |&byte| byte == b' ').collect();
        let [_, device, root, point, _] = fields[..] else { return None };
        let [root, point] = [root, point].map(|path| path.strip_suffix(b"/").unwrap_or(path));
        Some([device, root, path.strip_prefix(point)?].concat())
    })
}
