//! Who in this process an acquisition belongs to.
//!
//! Frames are remembered by address. A reference would keep their variables alive, and so keep a
//! forgotten generator from being closed and leaving its block.

use crate::caller::Caller;
use crate::interpreter;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

/// `CO_GENERATOR | CO_ASYNC_GENERATOR`.
const GENERATOR: u32 = 0x20 | 0x200;
const COROUTINE: u32 = 0x80;

/// How it was acquired.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// By a `with` statement in a function.
    Function,
    /// By a `with` or `async with` statement in a coroutine.
    Coroutine,
    /// By such a statement in a generator, which any thread may resume.
    Generator,
    /// By a call of `__enter__` or `__aenter__`, as `ExitStack` makes.
    Call,
    /// By `acquire`.
    Thread,
    /// By `acquire` or `acquire_async`, with `thread_local=False`.
    Process,
    /// By `acquire_async`, whose result can be handed on.
    Result,
}

impl Kind {
    /// Whether only the acquiring thread may release it, given `thread_local`.
    pub fn is_bound(self) -> bool {
        matches!(self, Self::Thread | Self::Function)
    }

    pub fn is_block(self) -> bool {
        !matches!(self, Self::Thread | Self::Process | Self::Result)
    }
}

pub struct Holder {
    pub kind: Kind,
    pub caller: Caller,
    /// What `__exit__` knows the block by: the frame of a statement, which lives as long as the
    /// block, or the `self` of the method that made a call. With `Process` it is the frame of a
    /// generator, which `release` prefers. Zero if there is none.
    pub address: usize,
    /// A `_frames.Job`, if a pool may give the caller other work before the release.
    job: Option<Py<PyAny>>,
}

/// The address of the calling method's `self`, or zero.
pub fn calling_object(py: Python<'_>) -> PyResult<usize> {
    let frames = interpreter::get().frames.bind(py);
    frames.call_method1("self_of", (interpreter::frame(py),))?.extract()
}

impl Holder {
    fn new(py: Python<'_>, kind: Kind, address: usize) -> PyResult<Self> {
        let (caller, mut job) = (Caller::current(py)?, None);
        if matches!(kind, Kind::Generator | Kind::Call | Kind::Process) && caller.may_be_pooled() {
            let frames = interpreter::get().frames.bind(py);
            job = Some(frames.call_method1("Job", (interpreter::frame(py),))?.unbind());
        }
        Ok(Self { kind, caller, address, job })
    }

    /// For the caller of `acquire` or `acquire_async`.
    pub fn bare(py: Python<'_>, kind: Kind) -> PyResult<Self> {
        let (it, mut address) = (interpreter::get(), 0);
        if kind == Kind::Process
            && let Some(frame) = interpreter::frame(py)
            && frame.getattr(&it.f_code)?.getattr(&it.co_flags)?.extract::<u32>()? & GENERATOR != 0
        {
            address = frame.as_ptr().addr();
        }
        Self::new(py, kind, address)
    }

    /// For the caller of `__enter__` or `__aenter__`.
    pub fn block(py: Python<'_>) -> PyResult<Self> {
        let it = interpreter::get();
        let Some(frame) = interpreter::frame(py) else { return Self::new(py, Kind::Call, 0) };
        let code = frame.getattr(&it.f_code)?;
        let (opcodes, distance) = &it.with_statement;
        let at = (frame.getattr(&it.f_lasti)?.extract::<isize>()? as usize).wrapping_sub(*distance);
        let bytecode = code.getattr(&it.co_code)?.cast_into::<PyBytes>()?;
        if !bytecode.as_bytes().get(at).is_some_and(|opcode| opcodes.contains(opcode)) {
            return Self::new(py, Kind::Call, calling_object(py)?);
        }
        let kind = match code.getattr(&it.co_flags)?.extract::<u32>()? {
            flags if flags & GENERATOR != 0 => Kind::Generator,
            flags if flags & COROUTINE != 0 => Kind::Coroutine,
            _ => Kind::Function,
        };
        Self::new(py, kind, frame.as_ptr().addr())
    }

    /// Whether the running code, whose caller is `now`, is this holder.
    pub fn is_running(&self, py: Python<'_>, now: &Caller) -> PyResult<bool> {
        let encloses = self.caller.encloses(now);
        Ok(match self.kind {
            Kind::Function => encloses,
            // Other frameworks than asyncio have tasks too.
            Kind::Coroutine => encloses && self.is_on_stack(py)?,
            Kind::Generator => {
                self.is_on_stack(py)?
                    || (encloses && self.is_same_job(py)? && !self.is_resumed(py)?)
            }
            Kind::Call => encloses && self.is_same_job(py)?,
            Kind::Process => self.caller.same_task(now) && self.is_same_job(py)?,
            Kind::Thread | Kind::Result => self.caller.same_task(now),
        })
    }

    /// Whether `now` is what its thread has gone on to, as a notebook's next cell is.
    pub fn is_succeeded_by(&self, py: Python<'_>, now: &Caller) -> PyResult<bool> {
        Ok(self.caller.same_greenlet(now)
            && self.job.is_none()
            && self.caller.is_outside_tasks(py)?)
    }

    /// Whether it cannot go on while `now` waits. With `switching`, other greenlets run meanwhile.
    pub fn is_stopped_by(&self, py: Python<'_>, now: &Caller, switching: bool) -> PyResult<bool> {
        let stopped = match self.kind {
            Kind::Process | Kind::Result => false,
            _ if self.caller.same_greenlet(now) => self.job.is_none(),
            _ => self.caller.same_thread(now) && !switching,
        };
        Ok(stopped && !(self.kind == Kind::Generator && self.is_resumed(py)?))
    }

    /// Whether some thread is running the generator just now.
    fn is_resumed(&self, py: Python<'_>) -> PyResult<bool> {
        interpreter::get()
            .frames
            .bind(py)
            .call_method1("is_executing", (self.address,))?
            .is_truthy()
    }

    fn is_same_job(&self, py: Python<'_>) -> PyResult<bool> {
        let Some(job) = &self.job else { return Ok(true) };
        job.bind(py).call_method1("continues_in", (interpreter::frame(py),))?.is_truthy()
    }

    fn is_on_stack(&self, py: Python<'_>) -> PyResult<bool> {
        let mut next = interpreter::frame(py);
        while let Some(frame) = next.filter(|frame| !frame.is_none()) {
            if frame.as_ptr().addr() == self.address {
                return Ok(true);
            }
            next = Some(frame.getattr(&interpreter::get().f_back)?);
        }
        Ok(false)
    }
}
