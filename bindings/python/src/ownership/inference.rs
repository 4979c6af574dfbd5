//! All that is inferred from frames, bytecode and reference counts. Nothing here writes to a frame.
//!
//! There are two uses for it.
//!
//! **Pairing an `__exit__` with its `__enter__`.** Python does not say which block is ending, and a
//! block may end on another thread than it began on. So a block remembers its *site*: the frame of
//! its `with` statement, or the object whose method called `__enter__`.
//!
//! **Keeping the promises of release 0.2** for `Lock`, `Mutex` and `Semaphore`. These never apply to
//! `RLock`.
//!
//! | Situation | By the rule alone | With these classes |
//! |---|---|---|
//! | A bare thread pool's next job asks for what the last job's block still has | It is the holder | It waits |
//! | A task has passed the result of `acquire_async` on, and asks again | It is the holder | It waits |
//! | A notebook's cell asks for what an earlier run of it left held | It waits | It gets an error, and may release |
//! | Another task of the thread releases what `acquire` took | It gets an error | It releases |
//! | Code that runs inside the holder's own `with` statement asks: a task of a loop that the block runs, or its generator on another thread | It waits | It is the holder |
//!
//! Only the last row lets anybody in, and that row is no guess: the block is on the caller's stack.

use crate::interpreter::{self, Frame, gil::GilCell};
use crate::ownership::caller::Caller;
use crate::ownership::holder::{Holder, Kind};
use crate::ownership::ledger::{Listed, Object};
use crate::ownership::settings::{Class, Settings};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyWeakrefReference};

/// The bits `CO_GENERATOR | CO_ASYNC_GENERATOR` of a code object's flags.
const GENERATOR: u32 = 0x20 | 0x200;
/// The bit `CO_COROUTINE`.
const COROUTINE: u32 = 0x80;

// Sites

/// The holder for the caller of `__enter__` or `__aenter__`.
#[inline(always)]
pub fn holder_of_block(py: Python<'_>, settings: Settings) -> PyResult<Holder> {
    let Some(frame) = Frame::current(py) else { return Holder::new(py, Kind::EnterCall, settings) };
    let mut holder = Holder::new(py, kind_of_block(&frame)?, settings)?;
    holder.site = match holder.kind {
        Kind::EnterCall => calling_object(&frame)?,
        _ => frame.address(),
    };
    if matches!(holder.kind, Kind::InGenerator | Kind::EnterCall) {
        note_job(py, &mut holder, settings)?;
    }
    Ok(holder)
}

/// The holder for the caller of `acquire` or `acquire_async`, which `kind` tells apart.
#[inline(always)]
pub fn holder_of_call(py: Python<'_>, kind: Kind, settings: Settings) -> PyResult<Holder> {
    if settings.thread_local {
        return Holder::new(py, kind, settings);
    }
    let mut holder = Holder::new(py, Kind::Detached, settings)?;
    // A generator that acquires and later releases gets its own permit back.
    if let Some(frame) = Frame::current(py)
        && flags(&frame.code())? & GENERATOR != 0
    {
        holder.site = frame.address();
    }
    note_job(py, &mut holder, settings)?;
    Ok(holder)
}

/// The site of a `with` statement that is ending now, or of a generator that is releasing.
#[inline]
pub fn current_site(py: Python<'_>) -> Option<usize> {
    Frame::current(py).map(|frame| frame.address())
}

/// The site of a call of `__exit__`, or 0.
pub fn current_call_site(py: Python<'_>) -> PyResult<usize> {
    Frame::current(py).map_or(Ok(0), |frame| calling_object(&frame))
}

/// How `frame` is entering a block. The answer is cached, since reading bytecode is slow.
#[inline(always)]
fn kind_of_block(frame: &Frame<'_>) -> PyResult<Kind> {
    type Known = Option<(Py<PyAny>, usize, Kind)>;
    static KNOWN: GilCell<[Known; 64]> = GilCell::new([const { None }; 64]);

    let (code, position) = (frame.code(), frame.position()?);
    let (py, index) = (code.py(), ((code.as_ptr().addr() >> 4) ^ (position >> 1)) % 64);
    let known = KNOWN.with(py, |known| match &known[index] {
        Some((its_code, its_position, kind)) if code.is(its_code) && position == *its_position => {
            Some(*kind)
        }
        _ => None,
    });
    if let Some(kind) = known {
        return Ok(kind);
    }
    let kind = read_kind_of_block(&code, position)?;
    KNOWN.with(py, |known| known[index].replace((code.unbind(), position, kind)));
    Ok(kind)
}

#[cold]
fn read_kind_of_block(code: &Bound<'_, PyAny>, position: usize) -> PyResult<Kind> {
    let bytecode = bytecode(code)?;
    let is_at = |position: usize, name| {
        bytecode.as_bytes().get(position).is_some_and(|&it| Some(it) == opcode(code.py(), name))
    };
    // From Python 3.14 on, a `with` statement loads the method and then makes an ordinary call.
    let is_statement = is_at(position.wrapping_sub(2), "LOAD_SPECIAL")
        || ["SETUP_WITH", "BEFORE_WITH", "BEFORE_ASYNC_WITH"].iter().any(|it| is_at(position, it));
    Ok(match flags(code)? {
        _ if !is_statement => Kind::EnterCall,
        flags if flags & GENERATOR != 0 => Kind::InGenerator,
        flags if flags & COROUTINE != 0 => Kind::InCoroutine,
        _ => Kind::InFunction,
    })
}

fn opcode(py: Python<'_>, name: &str) -> Option<u8> {
    interpreter::get().opcodes.bind(py).get_item(name).ok()?.extract().ok()
}

fn bytecode<'py>(code: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyBytes>> {
    Ok(code.getattr(&interpreter::get().co_code)?.cast_into()?)
}

fn flags(code: &Bound<'_, PyAny>) -> PyResult<u32> {
    code.getattr(&interpreter::get().co_flags)?.extract()
}

/// The `self` of the method that runs in `frame`, if it is a method.
fn self_of<'py>(frame: &Frame<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
    let words = interpreter::get();
    match frame.code().getattr(&words.co_varnames)?.try_iter()?.next() {
        Some(Ok(first)) if first.eq("self")? => {
            Ok(frame.object().getattr(&words.f_locals)?.get_item(first).ok())
        }
        _ => Ok(None),
    }
}

fn is_in_contextlib(frame: &Frame<'_>) -> PyResult<bool> {
    let globals = frame.object().getattr(&interpreter::get().f_globals)?.cast_into::<PyDict>()?;
    globals.get_item("__name__")?.map_or(Ok(false), |name| name.eq("contextlib"))
}

/// If `frame` runs a method of an `ExitStack`, that stack's list of callbacks. The list stands for
/// the stack, because `pop_all` moves it to a new one.
fn exit_stack<'py>(frame: &Frame<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
    let stack = if is_in_contextlib(frame)? { self_of(frame)? } else { None };
    stack.map_or(Ok(None), |stack| stack.getattr_opt("_exit_callbacks"))
}

/// The address of the object whose method runs in `frame`, or 0.
fn calling_object(frame: &Frame<'_>) -> PyResult<usize> {
    let object = exit_stack(frame)?.map_or_else(|| self_of(frame), |it| Ok(Some(it)))?;
    Ok(object.map_or(0, |object| object.as_ptr().addr()))
}

fn has_frame(innermost: Option<Frame<'_>>, address: usize) -> bool {
    Frame::stack(innermost).any(|frame| frame.address() == address)
}

/// Whether some thread is running the generator that has the holder's block just now.
pub fn is_generator_running(py: Python<'_>, holder: &Holder) -> PyResult<bool> {
    Ok(holder.kind == Kind::InGenerator
        && Frame::of_all_threads(py)?.into_iter().any(|top| has_frame(Some(top), holder.site)))
}

// Jobs

/// The stack of a thread at the time of an acquisition that may outlast the thread's present job.
///
/// Every pool has a loop that starts each job from the same instruction. So if any frame of that
/// stack has since moved on to another instruction, the thread is still doing the same job.
#[pyclass(frozen, module = "deltalock._native")]
struct Job {
    /// The outermost comes first.
    levels: Vec<Level>,
    /// The `ExitStack` that made the acquisition, if one did.
    exit_stack: Option<Py<PyWeakrefReference>>,
}

/// One frame of that stack.
struct Level {
    address: usize,
    code: Py<PyAny>,
    position: usize,
    /// Keeps a later frame from getting the same address.
    _frame: Option<Py<PyAny>>,
}

#[inline]
fn note_job(py: Python<'_>, holder: &mut Holder, settings: Settings) -> PyResult<()> {
    if holder.caller.may_be_pooled && settings.class != Class::RLock {
        holder.job = Some(Py::new(py, Job::current(py, holder.kind, settings)?)?.into_any());
    }
    Ok(())
}

impl Job {
    fn current(py: Python<'_>, kind: Kind, settings: Settings) -> PyResult<Self> {
        let stack: Vec<_> = Frame::stack(Frame::current(py)).collect();
        // Keeping the frames makes the comparison exact, which matters where it decides on re-entry.
        // It also keeps their variables alive until the release. So it is not done for a generator
        // that is used as an iterator: a program may drop that and rely on its being closed.
        let is_iterator =
            kind == Kind::InGenerator && !stack.get(1).map_or(Ok(false), is_in_contextlib)?;
        let keeps_frames = settings.reentrant && !is_iterator;
        let level = |frame: &Frame<'_>| {
            let _frame = keeps_frames.then(|| frame.object().clone().unbind());
            let (address, code) = (frame.address(), frame.code().unbind());
            Ok(Level { address, code, position: frame.position()?, _frame })
        };
        let callbacks = stack.first().map_or(Ok(None), exit_stack)?;
        Ok(Self {
            levels: stack.iter().rev().map(level).collect::<PyResult<_>>()?,
            exit_stack: callbacks
                .map(|it| PyWeakrefReference::new(&it))
                .transpose()?
                .map(Bound::unbind),
        })
    }

    fn is_current(&self, py: Python<'_>) -> PyResult<bool> {
        let stack: Vec<_> = Frame::stack(Frame::current(py)).collect();
        let Some(innermost) = stack.first() else { return Ok(false) };
        if let Some(own) = self.exit_stack.as_ref().and_then(|it| it.bind(py).upgrade())
            && exit_stack(innermost)?.is_some_and(|callbacks| callbacks.is(&own))
        {
            return Ok(true);
        }
        for (level, frame) in self.levels.iter().zip(stack.iter().rev()) {
            let code = frame.code();
            if frame.address() != level.address || !code.is(&level.code) {
                break;
            }
            // A loop that itself says `acquire` is not a pool's.
            if has_moved(&code, level.position, frame.position()?)?
                || (frame.address() == innermost.address()
                    && code.getattr("co_names")?.contains("acquire")?)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Whether two positions belong to different instructions. During a call, a frame may report the
/// call's first instruction or any of those that complete it.
fn has_moved(code: &Bound<'_, PyAny>, one: usize, other: usize) -> PyResult<bool> {
    if one == other {
        return Ok(false);
    }
    let rest_of_call = [opcode(code.py(), "CACHE"), opcode(code.py(), "CALL")];
    let bytecode = bytecode(code)?;
    let between = bytecode.as_bytes().get(one.min(other) + 2..=one.max(other)).unwrap_or_default();
    Ok(between.iter().step_by(2).any(|&it| !rest_of_call.contains(&Some(it))))
}

// References

/// Whether anything refers to the `Held` but variables of the running code or of the holder's task.
fn is_handed_on(listed: &Listed<'_>) -> PyResult<bool> {
    let (py, words) = (listed.held.py(), interpreter::get());
    // The ledger has one reference, and `listed` has another.
    let mut explained = 2;
    if interpreter::references(&listed.held) <= explained {
        return Ok(false);
    }
    let mut frames: Vec<_> = Frame::stack(Frame::current(py)).collect();
    // That task is suspended if a wrapper such as `wait_for` is running its request.
    for frame in listed.holder.caller.task(py).map_or_else(Vec::new, |it| Frame::of_task(&it)) {
        if frames.iter().all(|known| known.address() != frame.address()) {
            frames.push(frame);
        }
    }
    for (depth, frame) in frames.iter().enumerate() {
        let code = frame.code();
        if flags(&code)? & COROUTINE == 0
            && !(depth == 0 && code.getattr("co_name")?.eq("<module>")?)
        {
            continue;
        }
        let variables = frame.object().getattr(&words.f_locals)?;
        let in_closures = code.getattr("co_cellvars")?.add(code.getattr("co_freevars")?)?;
        for item in variables.call_method0("items")?.try_iter()? {
            let (name, value): (Bound<'_, PyAny>, Bound<'_, PyAny>) = item?.extract()?;
            if value.is(&listed.held) && !in_closures.contains(&name)? {
                // Before Python 3.13 `f_locals` is a copy, which has a reference of its own.
                let is_copied = variables.is_instance_of::<PyDict>()
                    && code.getattr(&words.co_varnames)?.contains(&name)?;
                explained += 1 + isize::from(is_copied);
            }
        }
    }
    Ok(interpreter::references(&listed.held) > explained)
}

/// Whether its object is gone and nobody else has the `Held`, as when a notebook's cell is rerun.
pub fn is_forgotten(listed: &Listed<'_>) -> PyResult<bool> {
    Ok(listed.origin.is_gone() && !is_handed_on(listed)?)
}

// Answers. In each, `now` is the caller that asks, and `object` is what it asks through.

fn applies(listed: &Listed<'_>, object: &Object) -> bool {
    listed.origin.settings.class != Class::RLock && object.settings().class != Class::RLock
}

/// Whether the running code is the holder.
pub fn is_holder(listed: &Listed<'_>, object: &Object, now: &Caller) -> PyResult<bool> {
    let (py, holder) = (listed.held.py(), &listed.holder);
    if !applies(listed, object) {
        return Ok(holder.is_current(py, now));
    }
    let is_beneath = || holder.caller.encloses(now) && holder.is_in_context(py);
    let is_on_stack = || has_frame(Frame::current(py), holder.site);
    let is_same_job = || match &holder.job {
        Some(job) => job.bind(py).cast::<Job>()?.get().is_current(py),
        None => Ok(true),
    };
    Ok(match holder.kind {
        Kind::InFunction => holder.caller.encloses(now),
        // Outside asyncio and trio, only the stack tells one thread's coroutines apart.
        Kind::InCoroutine => {
            holder.caller.encloses(now) && (holder.caller.is_task() || is_on_stack())
        }
        Kind::InGenerator => {
            is_on_stack() || (is_beneath() && is_same_job()? && !is_generator_running(py, holder)?)
        }
        Kind::EnterCall => is_beneath() && is_same_job()?,
        Kind::Detached => holder.is_current(py, now) && is_same_job()?,
        Kind::Acquire | Kind::AcquireAsync => holder.is_current(py, now),
    })
}

/// Whether the acquisition counts as the asker's own, so that it re-enters or is refused instead of
/// waiting. With `blocks_thread` the asker is a plain call, and not one that a task awaits.
pub fn is_own(
    listed: &Listed<'_>,
    object: &Object,
    now: &Caller,
    blocks_thread: bool,
) -> PyResult<bool> {
    let holder = &listed.holder;
    match holder.kind {
        _ if !applies(listed, object) => is_holder(listed, object, now),
        Kind::Acquire if blocks_thread => {
            Ok(holder.caller.encloses(now) && holder.is_in_context(listed.held.py()))
        }
        Kind::AcquireAsync => Ok(is_holder(listed, object, now)? && !is_handed_on(listed)?),
        _ => is_holder(listed, object, now),
    }
}

/// Whether the holder's thread has gone on to the running code, as it does to a notebook's next cell.
fn is_succeeded(listed: &Listed<'_>, now: &Caller) -> PyResult<bool> {
    let (py, holder) = (listed.held.py(), &listed.holder);
    Ok(holder.caller.same_greenlet(now)
        && match holder.caller.is_task() {
            true => holder.caller.is_finished_task(py)?,
            false => holder.job.is_none() && holder.is_in_context(py),
        })
}

/// Whether earlier code of this thread has left it behind, and nobody else has a way to release it.
pub fn is_left_behind(listed: &Listed<'_>, object: &Object, now: &Caller) -> PyResult<bool> {
    Ok(applies(listed, object)
        && !matches!(listed.holder.kind, Kind::InFunction | Kind::InCoroutine | Kind::InGenerator)
        && listed.origin.is_gone()
        && is_succeeded(listed, now)?
        && !is_handed_on(listed)?)
}

/// Whether any task or context of the acquiring thread may release through the same object.
#[inline]
pub fn may_thread_release(kind: Kind, settings: Settings) -> bool {
    kind == Kind::Acquire && settings.class != Class::RLock
}

/// Whether `object.release()` may end an acquisition that the rule does not give to its caller.
pub fn may_release_anyway(listed: &Listed<'_>, object: &Object, now: &Caller) -> PyResult<bool> {
    Ok(applies(listed, object)
        && match listed.holder.kind {
            Kind::Acquire => {
                (listed.came_through(object) && listed.holder.caller.same_greenlet(now))
                    || is_succeeded(listed, now)?
            }
            Kind::AcquireAsync => is_succeeded(listed, now)? && !is_handed_on(listed)?,
            Kind::Detached | Kind::EnterCall => {
                (is_holder(listed, object, now)? || is_succeeded(listed, now)?)
                    && is_forgotten(listed)?
            }
            Kind::InFunction | Kind::InCoroutine | Kind::InGenerator => false,
        })
}
