//! Opening etcd clusters.

use crate::errors::raise;
use crate::gil::GilCell;
use deltalock_etcd::{Etcd, Options};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use std::time::Duration;

/// Each is kept for good, since it has the connection and the login, and knows that etcd has answered.
static OPENED: GilCell<Vec<(String, Option<Duration>, Etcd)>> = GilCell::new(Vec::new());

pub fn lease(seconds: Option<f64>) -> PyResult<Option<Duration>> {
    seconds.map(Duration::try_from_secs_f64).transpose().map_err(|_| {
        PyValueError::new_err("a lease must be a finite number of seconds, at least 0.001")
    })
}

/// The cluster with these URLs, and a number that is the same for each of its leases.
pub fn open(py: Python<'_>, urls: &str, lease: Option<Duration>) -> PyResult<(Etcd, usize)> {
    let opened = OPENED.with(py, |all| {
        let number = all.iter().position(|it| it.0 == urls).unwrap_or(all.len());
        if let Some((.., etcd)) = all.iter().find(|it| it.0 == urls && it.1 == lease) {
            return Ok((etcd.clone(), number));
        }
        let etcd = lease.into_iter().fold(Options::from_env()?, Options::lease).open(urls)?;
        all.push((urls.to_owned(), lease, etcd.clone()));
        Ok((etcd, number))
    });
    opened.map_err(raise::<deltalock_etcd::Error>)
}
