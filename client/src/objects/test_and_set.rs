//! Test-and-set bits.

use crate::algorithms::machine::{Machine, Memory};
use crate::algorithms::test_and_set;
use crate::algorithms::tromp_vitanyi::{self, ME, RST};
use crate::machine::Cpu;
use crate::store::Handle;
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
        self.handle(name, Kind::PairTestAndSet, Variant::TrompVitanyi, 0).map(PairTestAndSet)
    }

    fn bit(&self, name: &str, variant: Variant) -> Result<TestAndSet> {
        Ok(TestAndSet {
            handle: self.handle(name, Kind::TestAndSet, variant, 0)?,
            estimate: Arc::new(1.into()),
        })
    }
}

/// A bit that exactly one caller wins between resets, on a timed register. It stays won when its
/// winner dies; for an office that is then filled again, use an [`Election`](crate::Election).
#[derive(Clone, Debug)]
pub struct TestAndSet {
    handle: Arc<Handle>,
    /// Relaxed: any estimate is safe.
    estimate: Arc<AtomicU64>,
}

impl TestAndSet {
    /// True for the one call that wins.
    pub fn test_and_set(&self) -> Result<bool> {
        self.handle.run(|cpu| {
            let y = &cpu.registers().y;
            if self.handle.shape.variant == Variant::Timed {
                return test_and_set::known(cpu, y);
            }
            let (won, estimate) =
                test_and_set::unknown(cpu, y, &self.handle.data, self.estimate.load(Relaxed));
            self.estimate.store(estimate, Relaxed);
            won
        })
    }

    /// Lets the bit be won again.
    pub fn reset(&self) -> Result<()> {
        self.handle.look(|cpu| test_and_set::reset(cpu, &cpu.registers().y))
    }
}

/// Tromp and Vitányi's randomized test-and-set for two. It needs no clock, and never waits.
#[derive(Clone, Debug)]
pub struct PairTestAndSet(Arc<Handle>);

impl PairTestAndSet {
    /// Takes side 0 or 1 for the current thread. `None` if another thread has it. Taking a dead
    /// thread's side gives up the bit if that thread had won it.
    pub fn side(&self, side: usize) -> Result<Option<PairSide<'_>>> {
        let r = &self.0.site.object.registers;
        let (seat, own, other) = match side {
            0 => (&r.holder, &r.x, &r.y),
            1 => (&r.gate, &r.y, &r.x),
            _ => {
                return Err(Error::InvalidArgument(format!(
                    "there is no side {side}; give 0 or 1"
                )));
            }
        };
        self.0.run(|cpu| {
            let sitter = Id(cpu.load(seat));
            if sitter == cpu.me() {
                return Err(self.0.already_held());
            }
            let vacant = !cpu.alive(sitter) || self.0.site.process.peers.mark_dead_if_gone(sitter);
            Ok((vacant && cpu.cas(seat, sitter.0, cpu.me().0)).then(|| {
                tromp_vitanyi::reset(cpu, own);
                let forks = forks();
                PairSide {
                    handle: &self.0,
                    seat,
                    own,
                    other,
                    last: RST,
                    me: cpu.me(),
                    forks,
                    not_send: PhantomData,
                }
            }))
        })?
    }
}

/// One side of a [`PairTestAndSet`]. Dropping it gives up the side, and the bit if it has won.
#[derive(Debug)]
pub struct PairSide<'a> {
    handle: &'a Handle,
    seat: &'a Word,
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
    fn cpu(&self) -> Option<Cpu<'_>> {
        (self.forks == forks()).then(|| Cpu::new(&self.handle.site, self.me, &Wait::FOREVER))
    }

    /// True if this call wins the bit. A forked child always loses.
    pub fn test_and_set(&mut self) -> bool {
        let Some(cpu) = self.cpu().filter(|_| self.last != ME) else { return false };
        self.last = tromp_vitanyi::test_and_set(&cpu, self.own, self.other, self.last);
        self.last == ME
    }

    /// Gives the bit back, if this side has it.
    pub fn reset(&mut self) {
        if let Some(cpu) = self.cpu().filter(|_| self.last == ME) {
            tromp_vitanyi::reset(&cpu, self.own);
            self.last = RST;
        }
    }
}

impl Drop for PairSide<'_> {
    fn drop(&mut self) {
        if let Some(cpu) = self.cpu() {
            tromp_vitanyi::reset(&cpu, self.own);
            cpu.store(self.seat, 0);
        }
    }
}
