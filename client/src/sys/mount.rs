//! Where one mount ends and another begins.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The kernel's `STATX_ATTR_MOUNT_ROOT`.
const MOUNT_ROOT: u64 = 0x2000;

/// Whether a directory is the root of a mount. `None` before Linux 5.8, or if `statx` is denied.
pub fn is_root(directory: &Path) -> Option<bool> {
    let path = CString::new(directory.as_os_str().as_bytes()).ok()?;
    // The kernel's `struct statx`, of which word 1 is the attributes and word 7 their mask.
    let mut info = [0u64; 32];
    // SAFETY: the path ends in a null, and the kernel writes only the 256 bytes of `info`.
    let result = unsafe {
        libc::syscall(libc::SYS_statx, libc::AT_FDCWD, path.as_ptr(), 0, 0, info.as_mut_ptr())
    };
    (result == 0 && info[7] & MOUNT_ROOT != 0).then_some(info[1] & MOUNT_ROOT != 0)
}
