//! Who an acquisition belongs to, and how it was made.

use crate::ownership::caller::Caller;
use crate::ownership::context::Mark;
use crate::ownership::settings::Settings;
use pyo3::prelude::*;

/// How an acquisition was made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// By a `with` statement in a plain function, which ends on the thread on which it began.
    InFunction,
    /// By a `with` or `async with` statement in a coroutine.
    InCoroutine,
    /// By such a statement in a generator, which any thread may resume.
    InGenerator,
    /// By a call of `__enter__` or `__aenter__`, such as `ExitStack` makes.
    EnterCall,
    /// By `acquire`.
    Acquire,
    /// By `acquire_async`.
    AcquireAsync,
    /// By `acquire` or `acquire_async`, with `thread_local=False`.
    Detached,
}

impl Kind {
    /// Whether only the acquiring thread may release it.
    #[inline]
    pub fn is_bound(self, settings: Settings) -> bool {
        settings.thread_local && matches!(self, Self::Acquire | Self::InFunction)
    }

    /// Whether an `__exit__` ends it.
    #[inline]
    pub fn is_block(self) -> bool {
        !matches!(self, Self::Acquire | Self::AcquireAsync | Self::Detached)
    }
}

pub struct Holder {
    pub caller: Caller,
    mark: Option<Mark>,
    pub kind: Kind,
    /// An address by which the release that belongs to this acquisition finds it, or 0. See
    /// `inference`, which sets this and the next field.
    pub site: usize,
    /// The job that a pool's thread was doing.
    pub job: Option<Py<PyAny>>,
}

impl Holder {
    /// The code that is running now, as the holder of an acquisition that it is about to make.
    #[inline(always)]
    pub fn new(py: Python<'_>, kind: Kind, settings: Settings) -> PyResult<Self> {
        let caller = Caller::current(py)?;
        let mark = Mark::for_acquisition(py, &caller, settings.reentrant)?;
        Ok(Self { caller, mark, kind, site: 0, job: None })
    }

    pub fn clone_ref(&self, py: Python<'_>) -> Self {
        let job = self.job.as_ref().map(|job| job.clone_ref(py));
        Self { caller: self.caller.clone_ref(py), mark: self.mark.clone(), job, ..*self }
    }

    /// The rule: whether the running code, whose caller is `now`, is this holder.
    #[inline]
    pub fn is_current(&self, py: Python<'_>, now: &Caller) -> bool {
        self.caller.is(now) && self.is_in_context(py)
    }

    /// Whether the running code is within the context in which the acquisition was made.
    #[inline]
    pub fn is_in_context(&self, py: Python<'_>) -> bool {
        self.mark.as_ref().is_none_or(|mark| mark.is_seen(py))
    }

    /// Drops what only an unreleased acquisition needs. The caller drops the job, since that can
    /// run Python code.
    #[inline]
    pub fn retire(&mut self) -> Option<Py<PyAny>> {
        self.mark = None;
        self.job.take()
    }
}
