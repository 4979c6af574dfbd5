//! Whether a signal has stopped a holder.

use crate::sys::procfs::{self, ProcessTree, Status};
use deltalock::internal::{Participant, Releaser};
use std::collections::HashMap;

/// Answers from `/proc`, which is asked about each process only once.
#[derive(Default)]
pub struct Stopped {
    tree: ProcessTree,
    by_pid: HashMap<u32, bool>,
}

impl Stopped {
    /// The stopped process that keeps `holder` from going on, if there is one. That is the holder's
    /// own process or, where a guardian holds for a command, the guardian or any process below it.
    /// `None` too if the holder is in another PID namespace.
    pub fn process_of(&mut self, holder: &Participant) -> Option<u32> {
        let mut processes = vec![holder.pid?];
        if let Releaser::Guardian(guardian @ 1..) = holder.hold.releaser {
            processes.extend(self.tree.family(guardian));
        }
        processes.into_iter().find(|&pid| {
            *self.by_pid.entry(pid).or_insert_with(|| {
                Status::of(pid).is_some_and(|status| status.state() == Some('T'))
                    && procfs::is_own_proc()
            })
        })
    }
}
