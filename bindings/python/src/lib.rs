//! `deltalock._native`: the half of the Python package that is written in Rust.
//!
//! Acquiring and releasing are here for speed, and so that no `KeyboardInterrupt` can fall between
//! `__enter__` and its block. Options, pickling and event loops are in `python/deltalock`.
//!
//! | Folder | Its job |
//! |---|---|
//! | `classes` | The classes and methods that Python code calls |
//! | `ownership` | Deciding which thread, greenlet or task holds a lock |
//! | `guards` | Keeping the Rust libraries' guards, and giving them back |
//! | `waiting` | Waiting with a thread, or on behalf of an event loop |
//! | `interpreter` | The GIL, exceptions, and the Python code that this module calls |
//!
//! A new class that has no holder, such as an event, needs only `classes` and `waiting`.

mod classes;
mod guards;
mod interpreter;
mod ownership;
mod waiting;

use pyo3::prelude::*;

#[pymodule(gil_used = true)]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let py = module.py();
    interpreter::gil::require(py)?;
    // The `python` program ends when its main thread does, so that thread can stand for the whole
    // process. A host that embeds Python may outlive its main thread, and has no `orig_argv`.
    if py.import("sys")?.getattr("orig_argv").and_then(|it| it.is_truthy()).unwrap_or(false) {
        deltalock::internal::let_main_thread_keep();
    }
    interpreter::init(py)?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<classes::barrier::Barrier>()?;
    module.add_class::<classes::condition::Condvar>()?;
    module.add_class::<classes::condition::Pause>()?;
    module.add_class::<classes::election::Election>()?;
    module.add_class::<classes::election::Observer>()?;
    module.add_class::<classes::event::Event>()?;
    module.add_class::<classes::leadership::Leadership>()?;
    module.add_class::<classes::lockable::Lockable>()?;
    module.add_class::<classes::queue::Message>()?;
    module.add_class::<classes::queue::QueueBase>()?;
    module.add_class::<classes::segment::Segment>()?;
    module.add_class::<classes::value::ByteValue>()?;
    module.add_class::<ownership::ledger::Held>()?;
    module.add_class::<ownership::request::Request>()?;
    module.add_class::<waiting::pending::Pending>()?;
    module.add_class::<waiting::pipe::Pipe>()
}
