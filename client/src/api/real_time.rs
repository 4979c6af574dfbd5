//! Getting a real-time thread ready.

use crate::sys::thread::Uncancellable;
use crate::{Result, Segment};

impl Segment {
    /// Prepares the calling thread, so that from now on its acquisitions and releases of this
    /// segment's locks, mutexes and single permits neither allocate nor fault in a page.
    ///
    /// It takes the thread's slot, maps every page of the segment and of the library's code, and starts
    /// the thread that [residency](crate::Options::resident) needs. Call it again after a `fork`. It
    /// does not cover owned guards or [`Wait::unless`](crate::Wait::unless). The kernel may still take
    /// pages away unless the program has called `mlockall` and the segment is on tmpfs.
    pub fn prepare_thread(&self) -> Result<()> {
        let _uncancellable = Uncancellable::begin();
        self.process.prepare_thread()
    }
}
