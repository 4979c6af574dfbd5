//! Opening etcd clusters.

use crate::interpreter::errors::raise;
use crate::interpreter::gil::GilCell;
use deltalock_etcd::{Etcd, Options};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use std::time::Duration;

/// The clusters that have been opened, by URLs and lease. Each is kept for good, so that later
/// objects use its connection and its login, and know that etcd has answered before.
static OPENED: GilCell<Vec<(String, Option<Duration>, Etcd)>> = GilCell::new(Vec::new());

pub fn lease(seconds: Option<f64>) -> PyResult<Option<Duration>> {
    seconds.map(Duration::try_from_secs_f64).transpose().map_err(|_| {
        PyValueError::new_err("a lease must be a finite number of seconds, at least 0.001")
    })
}

/// Returns the cluster with these URLs, and a number that stands for the URLs whatever the lease.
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
