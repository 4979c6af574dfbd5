//! Who is alive. Nothing here keeps anything about the calling process.
//!
//! | File | Evidence | Cost |
//! |---|---|---|
//! | [`life`] | the robust mutex in a participant's slot | two loads |
//! | [`presence`] | a process's lock on the file | a system call |
//! | [`peers`] | both, for deaths that the kernel did not mark | |

pub mod life;
pub mod peers;
pub mod presence;
