//! The base class of `deltalock.Queue`, and `deltalock.Message`.
//!
//! `put` and `get` first try with the GIL held, since getting it back from a busy thread takes
//! milliseconds. A message that has been received stays in the queue until Python has its item, and
//! goes back if anything fails before that.

use crate::classes::segment::Segment;
use crate::classes::value::to_bytes;
use crate::interpreter::errors::{self, raise};
use crate::interpreter::{self, gil::GilCell, ready};
use crate::waiting::blocking::{self, Limit};
use crate::waiting::pending::Pending;
use deltalock::OwnedMessage;
use deltalock::internal::FIRST_TRY;
use pyo3::exceptions::{PyException, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyTuple};
use std::sync::OnceLock;

/// `pickle.dumps` and `pickle.loads`.
type Pickling = (Py<PyAny>, Py<PyAny>);

struct Opened {
    queue: deltalock::Queue,
    name: String,
    /// It is `None` if the items are bytes.
    pickling: Option<Pickling>,
    /// Why this process must not read the queue's pickles, if it must not.
    distrust: Option<String>,
    is_closed: GilCell<bool>,
}

impl Opened {
    #[inline]
    fn encode<'py>(&self, item: Bound<'py, PyAny>) -> PyResult<Bound<'py, PyBytes>> {
        match &self.pickling {
            Some((dumps, _)) => Ok(interpreter::call(dumps.bind(item.py()), &item)?.cast_into()?),
            None => to_bytes(item),
        }
    }

    /// Sends as `limit` says. Returns `None` if there was no room.
    fn send(&self, bytes: &[u8], limit: Limit<'_>) -> deltalock_etcd::Result<Option<()>> {
        let was_sent =
            blocking::even_in_handler(limit, |limit| self.queue.send_with(bytes, limit.local()))?;
        Ok(was_sent.then_some(()))
    }

    fn message(&self, py: Python<'_>, received: OwnedMessage) -> Message {
        Message {
            data: PyBytes::new(py, &received).unbind(),
            attempt: received.attempt(),
            loads: self.pickling.as_ref().map(|(_, loads)| loads.clone_ref(py)),
            item: GilCell::new(None),
            received: GilCell::new(Some(received)),
        }
    }
}

/// The seconds that `put` or `get` waits, or `None` for ever. A negative timeout has passed.
fn seconds(block: bool, timeout: Option<f64>) -> PyResult<Option<f64>> {
    if timeout.is_some_and(f64::is_nan) {
        return Err(PyValueError::new_err("a timeout cannot be NaN; give seconds, or None"));
    }
    Ok(if block { timeout.map(|seconds| seconds.max(0.0)) } else { Some(0.0) })
}

/// The subclass calls `_open` from its `__init__`, and has the methods that wait in a greenlet.
#[pyclass(frozen, subclass, module = "deltalock._native")]
pub struct QueueBase(OnceLock<Opened>);

impl QueueBase {
    #[inline]
    fn opened(&self) -> PyResult<&Opened> {
        self.0.get().ok_or_else(|| PyRuntimeError::new_err("`__init__` has not been called"))
    }

    #[inline]
    fn for_sending(&self, py: Python<'_>) -> PyResult<&Opened> {
        let opened = self.opened()?;
        if opened.is_closed.with(py, |it| *it) {
            return Err(PyValueError::new_err(format!("the queue {:?} is closed", opened.name)));
        }
        Ok(opened)
    }

    #[inline]
    fn for_receiving(&self, py: Python<'_>) -> PyResult<&Opened> {
        let opened = self.for_sending(py)?;
        opened.distrust.as_ref().map_or(Ok(opened), |why| Err(errors::ours("SegmentError", why)))
    }

    /// Waits for a message, or raises `queue.Empty`.
    fn next(slf: &Bound<'_, Self>, block: bool, timeout: Option<f64>) -> PyResult<Message> {
        let (py, seconds) = (slf.py(), seconds(block, timeout)?);
        let opened = slf.get().for_receiving(py)?;
        let mut received = opened.queue.receive_owned(FIRST_TRY).map_err(raise)?;
        if received.is_none() && seconds != Some(0.0) {
            received = if blocking::is_green(py)? {
                let message: Option<Py<Message>> =
                    slf.call_method1("_receive_green", (seconds,))?.extract()?;
                message.and_then(|message| message.get().finish(py))
            } else {
                let attempt = |limit: Limit<'_>| Ok(opened.queue.receive_owned(limit.local())?);
                blocking::wait(py, None, seconds, None, attempt, OwnedMessage::put_back_unseen)?
            };
        }
        match received {
            Some(received) => Ok(opened.message(py, received)),
            None => Err(PyErr::from_value(slf.call_method0("_no_item")?)),
        }
    }
}

#[pymethods]
impl QueueBase {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs))]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self(OnceLock::new())
    }

    /// Returns the queue's capacity and the size of its largest message.
    fn _open(
        &self,
        segment: &Bound<'_, Segment>,
        name: String,
        sizes: (Option<usize>, Option<usize>),
        pickling: Option<Pickling>,
        distrust: Option<String>,
    ) -> PyResult<(usize, usize)> {
        let queue = Segment::open_object(segment, |segment| {
            Ok(segment.queue_with(&name, sizes.0, sizes.1)?)
        })?;
        let sizes = (queue.capacity(), queue.message_size());
        let opened = Opened { queue, name, pickling, distrust, is_closed: GilCell::new(false) };
        let twice = |_| PyRuntimeError::new_err("`__init__` has been called already");
        self.0.set(opened).map(|()| sizes).map_err(twice)
    }

    /// Add an item, or raise `queue.Full` if no room comes in time.
    #[pyo3(signature = (obj, block=true, timeout=None))]
    fn put(
        slf: &Bound<'_, Self>,
        obj: Bound<'_, PyAny>,
        block: bool,
        timeout: Option<f64>,
    ) -> PyResult<()> {
        let (py, seconds) = (slf.py(), seconds(block, timeout)?);
        let opened = slf.get().for_sending(py)?;
        let data = opened.encode(obj)?;
        let (bytes, will_wait) = (data.as_bytes(), seconds != Some(0.0));
        let first = if will_wait { Limit::FIRST_TRY } else { Limit::NEVER };
        let mut was_sent = opened.send(bytes, first).map_err(raise)?.is_some();
        if !was_sent && will_wait {
            was_sent = if blocking::is_green(py)? {
                slf.call_method1("_send_green", (&data, seconds))?.is_truthy()?
            } else {
                let attempt = |limit: Limit<'_>| opened.send(bytes, limit);
                blocking::wait(py, None, seconds, None, attempt, drop)?.is_some()
            };
        }
        if was_sent { Ok(()) } else { Err(PyErr::from_value(slf.call_method0("_no_room")?)) }
    }

    /// Do as `put(obj, False)`.
    fn put_nowait(slf: &Bound<'_, Self>, obj: Bound<'_, PyAny>) -> PyResult<()> {
        Self::put(slf, obj, false, None)
    }

    /// Remove the oldest item and return it, or raise `queue.Empty` if none comes in time.
    #[pyo3(signature = (block=true, timeout=None))]
    fn get(slf: &Bound<'_, Self>, block: bool, timeout: Option<f64>) -> PyResult<Py<PyAny>> {
        Self::next(slf, block, timeout)?._take(slf.py())
    }

    /// Do as `get(False)`.
    fn get_nowait(slf: &Bound<'_, Self>) -> PyResult<Py<PyAny>> {
        Self::get(slf, false, None)
    }

    /// Wait as `get` does, for a `Message` that goes back to the queue unless it is done.
    #[pyo3(signature = (block=true, timeout=None))]
    fn receive(slf: &Bound<'_, Self>, block: bool, timeout: Option<f64>) -> PyResult<Message> {
        Self::next(slf, block, timeout)
    }

    /// How many items are waiting for a receiver. The answer may be out of date at once.
    fn qsize(&self) -> PyResult<usize> {
        self.opened()?.queue.len().map_err(raise)
    }

    /// Whether `get` would have to wait. The answer may be out of date at once.
    fn empty(&self) -> PyResult<bool> {
        self.opened()?.queue.is_empty().map_err(raise)
    }

    /// Whether `put` would have to wait. The answer may be out of date at once.
    fn full(&self) -> PyResult<bool> {
        self.opened()?.queue.is_full().map_err(raise)
    }

    /// Refuse further calls that send or receive through this object. The items stay.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.opened().map(|opened| opened.is_closed.with(py, |it| *it = true))
    }

    #[staticmethod]
    fn _seconds(block: bool, timeout: Option<f64>) -> PyResult<Option<f64>> {
        seconds(block, timeout)
    }

    fn _encode<'py>(&self, item: Bound<'py, PyAny>) -> PyResult<Bound<'py, PyBytes>> {
        self.for_sending(item.py())?.encode(item)
    }

    /// Returns true if there was room, and otherwise None.
    fn _try_send(&self, py: Python<'_>, data: &[u8]) -> PyResult<Option<bool>> {
        Ok(self.for_sending(py)?.send(data, Limit::NEVER).map_err(raise)?.map(|()| true))
    }

    /// A future that sends in the poll that finishes it, so that a cancelled task has sent nothing.
    fn _sending(&self, py: Python<'_>, data: Py<PyBytes>) -> PyResult<Pending> {
        let room = self.for_sending(py)?.queue.room_async(data.as_bytes(py).len());
        Ok(Pending::new(room, move |py, room| {
            room.send(data.as_bytes(py)).map(|()| true).map_err(raise)
        }))
    }

    fn _try_receive(&self, py: Python<'_>) -> PyResult<Option<Message>> {
        let opened = self.for_receiving(py)?;
        let received = opened.queue.receive_owned(deltalock::Wait::NEVER).map_err(raise)?;
        Ok(received.map(|received| opened.message(py, received)))
    }

    fn _receiving(slf: Bound<'_, Self>) -> PyResult<Pending> {
        let (future, queue) =
            (slf.get().for_receiving(slf.py())?.queue.receive_async(), slf.unbind());
        Ok(Pending::new(future, move |py, it| Ok(queue.get().opened()?.message(py, it))))
    }

    /// Waits with the thread until every message is done. Returns true then, and otherwise None.
    fn _join(&self, py: Python<'_>, seconds: Option<f64>) -> PyResult<Option<bool>> {
        let queue = &self.opened()?.queue;
        let attempt = |limit: Limit<'_>| Ok(queue.join_with(limit.local())?.then_some(true));
        blocking::wait(py, None, seconds, None, attempt, drop)
    }

    fn _joining(&self) -> PyResult<Pending> {
        Ok(Pending::new(self.opened()?.queue.join_async(), |_, ()| Ok(true)))
    }
}

/// An item that has been received, and is still in its queue.
///
/// It is done when its `with` block ends. It goes to the next receiver if an exception leaves the
/// block, if the process dies, or if this object is collected first.
#[pyclass(frozen, module = "deltalock")]
pub struct Message {
    data: Py<PyBytes>,
    /// 1 for the first receiver, and one more for each earlier one that died or gave it back.
    #[pyo3(get)]
    attempt: u32,
    loads: Option<Py<PyAny>>,
    /// What `loads` gave, once it has been called.
    item: GilCell<Option<Py<PyAny>>>,
    /// It is `None` once the message is done or has been given back.
    received: GilCell<Option<OwnedMessage>>,
}

impl Message {
    fn finish(&self, py: Python<'_>) -> Option<OwnedMessage> {
        self.received.with(py, Option::take)
    }

    /// A pickle that cannot be loaded would fail for the next receiver too, and so block the queue.
    /// It leaves the queue inside the exception.
    fn decode(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let data = self.data.bind(py).as_any();
        let Some(loads) = &self.loads else { return Ok(data.clone().unbind()) };
        match interpreter::call(loads.bind(py), data) {
            Err(cause) if cause.is_instance_of::<PyException>(py) => {
                let made =
                    interpreter::get().errors.bind(py).call_method1("UnreadableItem", (data,));
                let error = PyErr::from_value(made?);
                error.set_cause(py, Some(cause));
                self.done(py);
                Err(error)
            }
            outcome => outcome.map(Bound::unbind),
        }
    }
}

#[pymethods]
impl Message {
    /// What was put. It is unpickled on first use, so that `attempt` can be looked at before.
    #[getter]
    fn item(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        if let Some(item) = self.item.with(py, |it| it.as_ref().map(|it| it.clone_ref(py))) {
            return Ok(item);
        }
        let item = self.decode(py)?;
        self.item.with(py, |it| it.replace(item.clone_ref(py)));
        Ok(item)
    }

    /// Remove it from the queue for good, unless it is done or has been given back.
    fn done(&self, py: Python<'_>) {
        self.finish(py).into_iter().for_each(OwnedMessage::done);
    }

    /// Give it to the next receiver, ahead of newer items, unless it is done.
    fn give_back(&self, py: Python<'_>) {
        self.finish(py).into_iter().for_each(OwnedMessage::give_back);
    }

    /// Returns the item and marks the message as done. Signal handlers run first, and if one of them
    /// raises, the message goes back as if it had never been received.
    fn _take(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let item = self.decode(py).and_then(|item| py.check_signals().map(|()| item));
        let end = if item.is_ok() { OwnedMessage::done } else { OwnedMessage::put_back_unseen };
        self.finish(py).into_iter().for_each(end);
        item
    }

    fn __enter__(slf: Bound<'_, Self>) -> Bound<'_, Self> {
        slf
    }

    #[pyo3(signature = (kind, _error, _traceback, /))]
    fn __exit__(
        &self,
        kind: &Bound<'_, PyAny>,
        _error: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) {
        if kind.is_none() { self.done(kind.py()) } else { self.give_back(kind.py()) }
    }

    fn __aenter__(slf: Bound<'_, Self>) -> PyResult<Bound<'_, PyAny>> {
        ready(slf.py(), Some(slf.as_any()))
    }

    #[pyo3(signature = (kind, error, traceback, /))]
    fn __aexit__<'py>(
        &self,
        kind: &Bound<'py, PyAny>,
        error: &Bound<'py, PyAny>,
        traceback: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        self.__exit__(kind, error, traceback);
        ready(kind.py(), None)
    }

    fn __repr__(&self, py: Python<'_>) -> String {
        let size = self.data.as_bytes(py).len();
        format!("<deltalock.Message of {size} bytes, attempt={}>", self.attempt)
    }
}
