//! Making other threads execute a fence.

/// The `membarrier(2)` commands in use. `GLOBAL_EXPEDITED` is not one: see `process::fence`.
#[derive(Clone, Copy)]
pub enum Membarrier {
    /// Only asks whether the call is allowed.
    Query = 0,
    /// Waits until every thread on the host has executed a fence. Takes milliseconds.
    Global = 1,
    /// Interrupts this process's running threads.
    Private = 8,
    /// Needed once before `Private`. Takes milliseconds if there are several threads.
    RegisterPrivate = 16,
}

impl Membarrier {
    /// Whether the command succeeded.
    pub fn call(self) -> bool {
        // SAFETY: it takes no pointer and changes no memory.
        unsafe { libc::syscall(libc::SYS_membarrier, self as libc::c_int, 0, 0) >= 0 }
    }
}
