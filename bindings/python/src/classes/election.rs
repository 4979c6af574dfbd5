//! What is behind `deltalock.Election`.
//!
//! Here `seconds` is None for an endless wait, and None comes back on a timeout. On one host the
//! event loop times a future, by dropping it. Across hosts the future is given `seconds` and times
//! itself, because even the shortest wait has to last until etcd has answered once.

use crate::classes::cluster;
use crate::classes::leadership::{Leadership, bytes};
use crate::classes::segment::Segment;
use crate::guards::office::Office;
use crate::interpreter::errors::{raise, timeout};
use crate::waiting::background::{self, Call};
use crate::waiting::blocking::{self, Limit};
use crate::waiting::pending::Pending;
use deltalock_etcd::Result;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

/// A leader's value, term and pid.
type Leader = (Vec<u8>, u64, Option<u32>);

fn fields(leader: deltalock::Leader) -> Leader {
    (leader.value, leader.term, leader.pid)
}

fn etcd_fields(leader: deltalock_etcd::Leader) -> Leader {
    (leader.value, leader.term, None)
}

#[derive(Clone)]
enum EitherElection {
    Local(deltalock::Election),
    Etcd(Box<deltalock_etcd::Election>),
}

impl EitherElection {
    fn campaign(&self, value: &[u8], limit: Limit<'_>) -> Result<Option<Office>> {
        Ok(match self {
            Self::Local(it) => it.campaign_with(value, limit.local())?.map(Office::Local),
            Self::Etcd(it) => it.campaign_with(value, limit.etcd())?.map(Office::from),
        })
    }
}

#[pyclass(frozen, module = "deltalock._native")]
pub struct Election {
    handle: EitherElection,
    name: String,
}

#[pymethods]
impl Election {
    #[new]
    fn new(
        segment: &Bound<'_, Segment>,
        name: String,
        lease: Option<f64>,
        etcd: Option<&str>,
    ) -> PyResult<Self> {
        let lease = cluster::lease(lease)?;
        let etcd = etcd.map(|urls| cluster::open(segment.py(), urls, lease)).transpose()?;
        let handle = Segment::open_object(segment, |segment| {
            Ok(match (etcd, lease) {
                (Some((etcd, _)), _) => {
                    EitherElection::Etcd(Box::new(etcd.election(segment, &name)?))
                }
                (None, Some(lease)) => {
                    EitherElection::Local(segment.election(&name)?.with_lease(lease)?)
                }
                (None, None) => EitherElection::Local(segment.election(&name)?),
            })
        })?;
        Ok(Self { handle, name })
    }

    fn campaign(
        &self,
        value: &Bound<'_, PyAny>,
        seconds: Option<f64>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<Option<Leadership>> {
        let (py, value) = (value.py(), bytes(value)?);
        let attempt = |limit: Limit<'_>| self.handle.campaign(value, limit);
        Ok(blocking::wait(py, None, seconds, cancel_check.as_ref(), attempt, Office::decline)?
            .map(Leadership::from))
    }

    #[pyo3(signature = (value, seconds=None))]
    fn pending(&self, value: &Bound<'_, PyAny>, seconds: Option<f64>) -> PyResult<Pending> {
        let value = bytes(value)?.to_vec();
        Ok(match (&self.handle, seconds) {
            (EitherElection::Local(it), _) => Pending::new(it.campaign_async(&value), |_, won| {
                Ok(Leadership::from(Office::Local(won)))
            }),
            (EitherElection::Etcd(it), None) => {
                Pending::new(it.campaign_async(&value), |_, won| {
                    Ok(Leadership::from(Office::from(won)))
                })
            }
            (EitherElection::Etcd(_), Some(_)) => {
                let (handle, name) = (self.handle.clone(), self.name.clone());
                let call = Call::start(
                    move |dropped| handle.campaign(&value, Limit::new(seconds, Some(dropped))),
                    |won| won.into_iter().for_each(Office::decline),
                )?;
                Pending::new(call, move |_, won| {
                    won.map(Leadership::from).ok_or_else(|| timeout(&name))
                })
            }
        })
    }

    fn leader<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        match self.handle.clone() {
            EitherElection::Local(it) => {
                it.leader().map_err(raise)?.map(fields).into_bound_py_any(py)
            }
            EitherElection::Etcd(it) => {
                background::call(py, move || Ok(it.leader()?.map(etcd_fields)))
            }
        }
    }

    fn observe(&self) -> Observer {
        let point = match &self.handle {
            EitherElection::Local(it) => EitherObserver::Local(it.observe()),
            EitherElection::Etcd(it) => EitherObserver::Etcd(it.observe()),
        };
        Observer { point, name: self.name.clone() }
    }
}

#[derive(Clone)]
enum EitherObserver {
    Local(deltalock::Observer),
    Etcd(deltalock_etcd::Observer),
}

/// A point in an election's history. A step gives a new one, so an interrupted step loses nothing.
#[pyclass(frozen, module = "deltalock._native")]
#[derive(Clone)]
pub struct Observer {
    point: EitherObserver,
    name: String,
}

type Step = (Observer, Option<Leader>);

impl Observer {
    fn next(mut self, limit: Limit<'_>) -> Result<Option<Step>> {
        let change = match &mut self.point {
            EitherObserver::Local(it) => it.next_with(limit.local())?.map(|now| now.map(fields)),
            EitherObserver::Etcd(it) => it.next_with(limit.etcd())?.map(|now| now.map(etcd_fields)),
        };
        Ok(change.map(|leader| (self, leader)))
    }

    async fn next_async(mut self) -> Result<Step> {
        let leader = match &mut self.point {
            EitherObserver::Local(it) => it.next_async().await?.map(fields),
            EitherObserver::Etcd(it) => it.next_async().await?.map(etcd_fields),
        };
        Ok((self, leader))
    }
}

#[pymethods]
impl Observer {
    fn step(
        &self,
        py: Python<'_>,
        seconds: Option<f64>,
        cancel_check: Option<Py<PyAny>>,
    ) -> PyResult<Option<Step>> {
        let attempt = |limit: Limit<'_>| self.clone().next(limit);
        blocking::wait(py, None, seconds, cancel_check.as_ref(), attempt, drop)
    }

    #[pyo3(signature = (seconds=None))]
    fn pending(&self, seconds: Option<f64>) -> PyResult<Pending> {
        let (observer, name) = (self.clone(), self.name.clone());
        if seconds.is_none() {
            return Ok(Pending::new(observer.next_async(), |_, step| Ok(step)));
        }
        let call =
            Call::start(move |dropped| observer.next(Limit::new(seconds, Some(dropped))), drop)?;
        Ok(Pending::new(call, move |_, step| step.ok_or_else(|| timeout(&name))))
    }
}
