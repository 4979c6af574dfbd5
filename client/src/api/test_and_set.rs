//! Test-and-set bits.

use crate::algorithms::machine::{Kernel, Machine, Memory};
use crate::algorithms::papers::test_and_set;
use crate::algorithms::papers::tromp_vitanyi::{self, ME, RST};
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::sys::fork::forks;
use crate::{Error, Result, Segment, Wait};
use deltalock_layout::{Id, Kind, Variant, Word};
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

impl Segment {
    /// Opens a test-and-set bit that uses the segment's Δ.
    pub fn test_and_set(&self, name: &str) -> Result<TestAndSet> {
        self.bit(name, Variant::Timed)
    }

    /// Opens a test-and-set bit whose users estimate Δ for themselves.
    pub fn test_and_set_unknown_delta(&self, name: &str) -> Result<TestAndSet> {
        self.bit(name, Variant::UnknownDelta)
    }

    /// Opens a test-and-set bit for exactly two threads.
    pub fn pair_test_and_set(&self, name: &str) -> Result<PairTestAndSet> {
        self.object(name, Kind::PairTestAndSet, Variant::TrompVitanyi, 0).map(PairTestAndSet)
    }

    fn bit(&self, name: &str, variant: Variant) -> Result<TestAndSet> {
        Ok(TestAndSet {
            object: self.object(name, Kind::TestAndSet, variant, 0)?,
            estimate: Arc::new(1.into()),
        })
    }
}

/// A bit that exactly one caller wins between resets, on a timed register. It stays won when its
/// winner dies; for an office that is then filled again, use an [`Election`](crate::Election).
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let first = segment.test_and_set("first")?;
/// assert!(first.test_and_set()? && !first.test_and_set()?);
/// first.reset()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct TestAndSet {
    object: Arc<OpenObject>,
    /// Relaxed: any estimate is safe.
    estimate: Arc<AtomicU64>,
}

impl TestAndSet {
    /// True for the one call that wins.
    pub fn test_and_set(&self) -> Result<bool> {
        Operation::by_thread(&self.object).map(|ref op| {
            let y = &op.registers().y;
            if self.object.shape.variant == Variant::Timed {
                return test_and_set::known(op, y);
            }
            let (won, estimate) =
                test_and_set::unknown(op, y, &self.object.data, self.estimate.load(Relaxed));
            self.estimate.store(estimate, Relaxed);
            won
        })
    }

    /// Lets the bit be won again.
    pub fn reset(&self) -> Result<()> {
        Operation::by_nobody(&self.object).map(|ref op| test_and_set::reset(op, &op.registers().y))
    }
}

/// Tromp and Vitányi's randomized test-and-set for two. It needs no clock, and never waits.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let pair = segment.pair_test_and_set("pair")?;
/// let mut side = pair.side(0)?.expect("nobody else has side 0");
/// assert!(side.test_and_set());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct PairTestAndSet(Arc<OpenObject>);

impl PairTestAndSet {
    /// Takes side 0 or 1 for the current thread. `None` if another thread has it. Taking a dead
    /// thread's side gives up the bit if that thread had won it.
    pub fn side(&self, side: usize) -> Result<Option<PairSide<'_>>> {
        let r = &self.0.record.registers;
        let (owner, own, other) = match side {
            0 => (&r.holder, &r.x, &r.y),
            1 => (&r.gate, &r.y, &r.x),
            _ => {
                return Err(Error::InvalidArgument(format!(
                    "there is no side {side}; give 0 or 1"
                )));
            }
        };
        Operation::by_thread(&self.0).map(|ref op| {
            let previous = Id(op.load(owner));
            if previous == op.me() {
                return Err(self.0.already_held());
            }
            let vacant = !op.alive(previous) || self.0.process.peers.mark_dead_if_gone(previous);
            Ok((vacant && op.cas(owner, previous.0, op.me().0)).then(|| {
                tromp_vitanyi::reset(op, own);
                let forks = forks();
                PairSide {
                    object: &self.0,
                    owner,
                    own,
                    other,
                    last: RST,
                    me: op.me(),
                    forks,
                    not_send: PhantomData,
                }
            }))
        })?
    }
}

/// One side of a [`PairTestAndSet`]. Dropping it gives up the side, and the bit if it has won.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let pair = segment.pair_test_and_set("pair")?;
/// let mut side = pair.side(0)?.expect("nobody else has side 0");
/// assert!(side.test_and_set());
/// side.reset();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct PairSide<'a> {
    object: &'a OpenObject,
    owner: &'a Word,
    own: &'a Word,
    other: &'a Word,
    /// The value in `own`.
    last: u64,
    me: Id,
    forks: u64,
    not_send: PhantomData<*const ()>,
}

impl PairSide<'_> {
    /// `None` in a forked child.
    fn op(&self) -> Option<Operation<'_>> {
        (self.forks == forks()).then(|| Operation::new(self.object, self.me, &Wait::FOREVER))
    }

    /// True if this call wins the bit. A forked child always loses.
    pub fn test_and_set(&mut self) -> bool {
        let Some(op) = self.op().filter(|_| self.last != ME) else { return false };
        self.last = tromp_vitanyi::test_and_set(&op, self.own, self.other, self.last);
        self.last == ME
    }

    /// Gives the bit back, if this side has it.
    pub fn reset(&mut self) {
        if let Some(op) = self.op().filter(|_| self.last == ME) {
            tromp_vitanyi::reset(&op, self.own);
            self.last = RST;
        }
    }
}

impl Drop for PairSide<'_> {
    fn drop(&mut self) {
        if let Some(op) = self.op() {
            tromp_vitanyi::reset(&op, self.own);
            op.store(self.owner, 0);
        }
    }
}
