//! The options of a Python object that decide who may acquire and release through it.

/// The Python class of an object. A `Condition` counts as its lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Lock,
    RLock,
    Mutex,
    /// It has this many permits.
    Semaphore(usize),
    /// The lock at which the writers of a `Value` take turns.
    Value,
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub class: Class,
    /// Whether it acquires as a reader.
    pub shared: bool,
    pub reentrant: bool,
    /// Whether the result of `acquire` is tied to the thread that called it.
    pub thread_local: bool,
    /// The number of its etcd cluster, if it holds across hosts.
    pub cluster: Option<usize>,
}

impl Settings {
    /// How many permits there are, if it is a semaphore.
    #[inline]
    pub fn permits(self) -> Option<usize> {
        if let Class::Semaphore(permits) = self.class { Some(permits) } else { None }
    }
}
