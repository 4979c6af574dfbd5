//! The kinds of hold that a job can ask for.

/// The kind of hold that a job needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    Exclusive,
    Shared,
    /// `take` of a semaphore's slots.
    Permits {
        slots: usize,
        take: usize,
    },
    Leader,
    /// The oldest message of a queue, which must have these sizes where they are given.
    Message {
        capacity: Option<usize>,
        message_size: Option<usize>,
    },
}

impl Claim {
    /// What `--verbose` calls it.
    pub fn noun(self) -> &'static str {
        if matches!(self, Self::Message { .. }) { "a message" } else { "lock" }
    }
}
