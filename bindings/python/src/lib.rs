//! `deltalock._native`: what the Python package cannot do in Python.
//!
//! Entering and leaving are here, for speed and so that no `KeyboardInterrupt` can fall between
//! `__enter__` and its block. Options, pickling and asyncio are in `python/deltalock`.

mod election;
mod errors;
mod gil;
mod held;
mod holds;
mod lockable;
mod object;
mod pending;
mod pipe;
mod segment;
mod waiting;

use pyo3::prelude::*;

#[pymodule(gil_used = true)]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    holds::watch_forks()?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<election::Observer>()?;
    module.add_class::<election::Leadership>()?;
    module.add_class::<election::Election>()?;
    module.add_class::<pipe::Pipe>()?;
    module.add_class::<pending::Pending>()?;
    module.add_class::<held::Held>()?;
    module.add_class::<lockable::Lockable>()
}
