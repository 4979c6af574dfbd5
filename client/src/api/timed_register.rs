//! The timed register itself, for building other algorithms.

use crate::algorithms::machine::{Kernel, Machine, Span};
use crate::algorithms::papers::timed::{self, EMPTY, Epoch};
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::{Result, Segment, wait};
use deltalock_layout::{Kind, Registers, Variant};
use std::sync::Arc;
use std::time::Duration;

impl Segment {
    /// Opens a timed register, which starts empty.
    pub fn timed_register(&self, name: &str) -> Result<TimedRegister> {
        self.object(name, Kind::TimedRegister, Variant::Timed, 0).map(TimedRegister)
    }

    /// The current Δ: what the daemon last measured, or 1 µs if none has.
    pub fn delta(&self) -> Duration {
        Duration::from_nanos(crate::tuning::delta_ns(self.process.view().header))
    }
}

/// Raynal and Taubenfeld's timed register, holding a `u32` or nothing.
///
/// A write that follows a read takes effect only within the time that the read allowed. A writer that
/// stalls after its look at the clock still cannot land after a [`delay`](Self::delay) that ended after
/// that read: the commit is a compare-and-swap on an epoch, which each delay advances. The epoch repeats
/// after 2³⁰ delays.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let register = segment.timed_register("register")?;
/// register.set(Some(7))?;
/// assert_eq!(register.get()?, Some(7));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct TimedRegister(Arc<OpenObject>);

impl TimedRegister {
    /// Reads the value, and allows one write within `window`.
    pub fn read(&self, window: Duration) -> Result<Reading<'_>> {
        let window = Span::Nanos(wait::nanos(window));
        Operation::by_nobody(&self.0).map(|ref op| Reading {
            register: self,
            reading: timed::read(op, &op.registers().y, window),
        })
    }

    /// Reads the value.
    pub fn get(&self) -> Result<Option<u32>> {
        Operation::by_nobody(&self.0).map(|ref op| decode(timed::peek(op, &op.registers().y)))
    }

    /// Writes with no constraint.
    pub fn set(&self, value: Option<u32>) -> Result<()> {
        Operation::by_nobody(&self.0)
            .map(|ref op| Epoch::LONG.overwrite(op, &op.registers().y, encode(value)))
    }

    /// Lets `duration` pass, and then makes every write that is still outstanding fail.
    pub fn delay(&self, duration: Duration) -> Result<()> {
        Operation::by_nobody(&self.0).map(|ref op| {
            op.delay(Span::Nanos(wait::nanos(duration)));
            Epoch::LONG.settle(op, &op.registers().y);
        })
    }
}

/// What [`TimedRegister::read`] saw, and the right to one write.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let register = segment.timed_register("register")?;
/// let reading = register.read(std::time::Duration::from_secs(60))?;
/// register.delay(segment.delta())?;
/// assert!(!reading.write(Some(7))?); // a delay has ended since the read
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Reading<'a> {
    register: &'a TimedRegister,
    reading: timed::Reading<u64>,
}

impl Reading<'_> {
    /// The value that was read.
    pub fn value(&self) -> Option<u32> {
        decode(self.reading.value())
    }

    /// The constrained write. False, with no effect, if the window has closed or a delay has ended
    /// since the read.
    pub fn write(self, value: Option<u32>) -> Result<bool> {
        Operation::by_nobody(&self.register.0)
            .map(|ref op| Epoch::LONG.write(op, &op.registers().y, self.reading, encode(value)))
    }
}

fn encode(value: Option<u32>) -> u64 {
    value.map_or(EMPTY, |value| u64::from(value) + 1)
}

fn decode(word: u64) -> Option<u32> {
    (word & Registers::PUBLIC_VALUE).checked_sub(1).map(|value| value as u32)
}
