//! `deltalock._native`: what the Python package cannot do in Python.
//!
//! Entering and leaving are here, for speed and so that no `KeyboardInterrupt` can fall between
//! `__enter__` and its block. Options, pickling and event loops are in `python/deltalock`.
//!
//! Every acquisition is one of the library's owned guards, which outlive threads. So the library
//! never knows who in the process holds: `holder` says that, and `request` and `release` act on it.

mod background;
mod caller;
mod cluster;
mod condition;
mod election;
mod errors;
mod gil;
mod guard;
mod held;
mod hold;
mod holder;
mod interpreter;
mod leadership;
mod lockable;
mod object;
mod office;
mod parting;
mod pending;
mod pipe;
mod release;
mod request;
mod segment;
mod value;
mod waiting;
mod window;

use pyo3::prelude::*;

#[pymodule(gil_used = true)]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // Python ends when its main thread does. Embedded, it has no command line, and its host need not.
    if module
        .py()
        .import("sys")?
        .getattr("orig_argv")
        .and_then(|it| it.is_truthy())
        .unwrap_or(false)
    {
        deltalock::internal::let_main_thread_keep();
    }
    interpreter::init(module.py())?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<condition::Condvar>()?;
    module.add_class::<condition::Pause>()?;
    module.add_class::<value::ByteValue>()?;
    module.add_class::<election::Election>()?;
    module.add_class::<election::Observer>()?;
    module.add_class::<held::Held>()?;
    module.add_class::<leadership::Leadership>()?;
    module.add_class::<lockable::Lockable>()?;
    module.add_class::<pending::Pending>()?;
    module.add_class::<pipe::Pipe>()?;
    module.add_class::<request::Request>()?;
    module.add_class::<segment::Segment>()
}
