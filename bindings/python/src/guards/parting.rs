//! What is left to do of a release: nothing on one host, and telling etcd across hosts.

use crate::interpreter::errors;
use crate::interpreter::{self, ready};
use crate::waiting::background;
use pyo3::prelude::*;

/// The call to etcd. It returns false if the lease had been lost before the release.
type Work = Box<dyn FnOnce() -> bool + Send>;

/// The rest of a release. If this is dropped, a thread does the rest and nobody waits for it.
pub struct Parting(Option<Work>);

impl Parting {
    pub const DONE: Self = Self(None);

    pub fn new(work: impl FnOnce() -> bool + Send + 'static) -> Self {
        Self(Some(Box::new(work)))
    }

    /// Whether nothing is left to do.
    #[inline]
    pub fn is_done(&self) -> bool {
        self.0.is_none()
    }

    /// Does the rest on the calling thread, which must not have the GIL. Returns false if the lease
    /// had been lost.
    pub fn run(mut self) -> bool {
        self.0.take().is_none_or(|work| work())
    }

    /// Waits for it. A loss raises `Deposed`, unless an exception is `unwinding` the block already.
    #[inline(always)]
    pub fn wait(self, py: Python<'_>, unwinding: bool) -> PyResult<()> {
        if self.is_done() { Ok(()) } else { self.wait_for_etcd(py, unwinding) }
    }

    #[cold]
    fn wait_for_etcd(self, py: Python<'_>, unwinding: bool) -> PyResult<()> {
        let was_held = background::call(py, move || Ok(self.run()))?.is_truthy()?;
        if was_held || unwinding { Ok(()) } else { Err(errors::lost_inside()) }
    }

    /// An awaitable that does as `wait`. The release goes on if that is cancelled.
    pub fn wait_async(self, py: Python<'_>, unwinding: bool) -> PyResult<Bound<'_, PyAny>> {
        if self.is_done() {
            return ready(py, None);
        }
        let call = background::Call::start(move |_| Ok(self.run() || unwinding), drop)?;
        let report =
            |_: Python<'_>, fine| if fine { Ok((true,)) } else { Err(errors::lost_inside()) };
        let pending = crate::waiting::pending::Pending::new(call, report);
        interpreter::calls(py)?.call_method1("finish_async", (pending,))
    }
}

impl Drop for Parting {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        fn finish_unattended(work: Work) {
            let _ = background::spawn(move || _ = work());
        }
        if let Some(work) = self.0.take() {
            finish_unattended(work);
        }
    }
}
