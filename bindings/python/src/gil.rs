//! State that the GIL protects. Unlike a mutex, it cannot be left locked in a child that can still
//! run Python, since a fork by any other thread leaves that child without the GIL too.

#![allow(unsafe_code)]

use pyo3::Python;
use std::cell::RefCell;

pub struct GilCell<T>(RefCell<T>);

// SAFETY: `with` is the only way in. It needs the GIL, which the module declares that it uses.
unsafe impl<T: Send> Sync for GilCell<T> {}

impl<T> GilCell<T> {
    pub const fn new(value: T) -> Self {
        Self(RefCell::new(value))
    }

    /// `action` must not run Python code, which could come back here or let another thread in.
    pub fn with<R>(&self, _: Python<'_>, action: impl FnOnce(&mut T) -> R) -> R {
        action(&mut self.0.borrow_mut())
    }
}
