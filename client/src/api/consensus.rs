//! Agreement on a value.

use super::{assumed_ns, check_value};
use crate::algorithms::papers::{alur_taubenfeld, consensus};
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::{Error, Result, Segment};
use deltalock_layout::{Kind, Variant};
use std::sync::Arc;
use std::time::Duration;

impl Segment {
    /// Opens an agreement on a byte string.
    pub fn consensus(&self, name: &str) -> Result<Consensus> {
        self.object(name, Kind::Consensus, Variant::Timed, 0).map(Consensus)
    }

    /// Opens an agreement on a boolean.
    pub fn binary_consensus(
        &self,
        name: &str,
        algorithm: BinaryAlgorithm,
    ) -> Result<BinaryConsensus> {
        let (variant, parameter) = match algorithm {
            BinaryAlgorithm::Fast => (Variant::Fast, 0),
            BinaryAlgorithm::UnknownDelta => (Variant::UnknownDelta, 0),
            BinaryAlgorithm::SharedEstimate => (Variant::SharedEstimate, 0),
            BinaryAlgorithm::AlurTaubenfeld { assume_delta } => {
                (Variant::AlurTaubenfeld, assumed_ns(assume_delta)?)
            }
        };
        self.object(name, Kind::BinaryConsensus, variant, parameter).map(BinaryConsensus)
    }
}

/// A byte string that is decided once. No proposer waits for another, and the decision outlives them
/// all, until [`Segment::remove`].
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let colour = segment.consensus("colour")?;
/// assert_eq!(colour.propose(b"red")?, b"red");
/// assert_eq!(colour.propose(b"blue")?, b"red");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Consensus(Arc<OpenObject>);

impl Consensus {
    /// Offers up to [`MAX_VALUE`](crate::MAX_VALUE) bytes, and returns the decision: one of the offers.
    pub fn propose(&self, value: &[u8]) -> Result<Vec<u8>> {
        check_value(value)?;
        Operation::by_thread(&self.0)
            .map(|ref op| consensus::propose(op, &self.0.data, value))?
            .ok_or_else(|| Error::Damaged {
                path: self.0.process.path().to_owned(),
                detail: format!("the decision of {:?} is lost", self.0.name),
            })
    }

    /// The decision, if there is one yet.
    pub fn decision(&self) -> Result<Option<Vec<u8>>> {
        Operation::by_nobody(&self.0).map(|ref op| consensus::decision(op, &self.0.data))
    }
}

/// The algorithm of a [`BinaryConsensus`]. None delays when all propose the same.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let commit = segment.binary_consensus("commit", deltalock::BinaryAlgorithm::UnknownDelta)?;
/// assert!(commit.propose(true)?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum BinaryAlgorithm {
    /// Raynal and Taubenfeld's fast consensus, with the segment's Δ.
    #[default]
    Fast,
    /// Their form for an unknown Δ, in which each proposer keeps an estimate.
    UnknownDelta,
    /// Their form for an unknown Δ, in which all share one estimate.
    SharedEstimate,
    /// Alur and Taubenfeld's, on plain registers. **Proposers can disagree** if a step ever takes
    /// longer than the Δ that you assume.
    AlurTaubenfeld {
        /// The bound on one step, which all proposers must give alike.
        assume_delta: Duration,
    },
}

/// A boolean that is decided once, until [`Segment::remove`].
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let commit = segment.binary_consensus("commit", deltalock::BinaryAlgorithm::Fast)?;
/// assert!(commit.propose(true)?);
/// assert!(commit.propose(false)?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct BinaryConsensus(Arc<OpenObject>);

impl BinaryConsensus {
    /// Offers a value, and returns the decision: one of the offers.
    pub fn propose(&self, value: bool) -> Result<bool> {
        Operation::by_thread(&self.0).map(|ref op| match self.0.shape.variant {
            Variant::UnknownDelta => consensus::fast_unknown(op, &self.0.data, value),
            Variant::SharedEstimate => consensus::fast_shared_estimate(op, value),
            Variant::AlurTaubenfeld => alur_taubenfeld::decide(op, value),
            _ => consensus::fast(op, value),
        })
    }
}
