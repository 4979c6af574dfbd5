//! What an object is, which every opener must agree on.

use deltalock_layout::{Kind, LINE, MAX_VALUE, Object, Placement, QueueLayout, Variant};
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// An object's kind, algorithm and parameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub kind: Kind,
    pub variant: Variant,
    pub parameter: u64,
}

impl Shape {
    /// Reads an object's shape, or returns `None` if a later release made the object. The loads are
    /// relaxed because the caller has read the object's state, which publishes them.
    pub fn of(object: &Object) -> Option<Self> {
        Some(Self {
            kind: Kind::from_code(object.kind.load(Relaxed))?,
            variant: Variant::from_code(object.variant.load(Relaxed) & !Placement::APPENDED)?,
            parameter: object.parameter.load(Relaxed),
        })
    }

    /// How many permits the object has. Its data holds a timed register for each permit, followed by
    /// a word for each that is set while a holder is inside.
    pub fn permits(self) -> u64 {
        if matches!(self.kind, Kind::Semaphore | Kind::Renaming) { self.parameter } else { 0 }
    }

    /// The shape that the same object has in a segment with this many slots.
    #[cfg(feature = "internal")]
    pub fn with_threads(self, slots: usize) -> Self {
        if self.kind == Kind::Renaming { Self { parameter: slots as u64, ..self } } else { self }
    }

    /// The Δ that the object assumes.
    pub fn assumed_delta_ns(self) -> Option<u64> {
        matches!(self.variant, Variant::Fischer | Variant::AlurTaubenfeld).then_some(self.parameter)
    }

    /// The cache lines of data that it needs, in a segment with this many slots.
    pub fn data_lines(self, slots: usize) -> u64 {
        let bytes = match (self.kind, self.variant) {
            (Kind::Mutex, _) => self.parameter,
            // The version has a line of its own, before the two copies.
            (Kind::Value, _) => (self.parameter.div_ceil(LINE as u64).saturating_mul(2) + 1)
                .saturating_mul(LINE as u64),
            (Kind::Queue, _) => return QueueLayout::new(self.parameter, slots).lines(),
            // The round and a spare word, two words for each party but the last, and one for each slot.
            (Kind::Barrier, _) => {
                self.parameter.saturating_mul(16).saturating_add(slots as u64 * 8)
            }
            (Kind::Consensus, _) => MAX_VALUE as u64,
            (_, Variant::UnknownDelta) => slots as u64 * 8,
            _ => self.permits().saturating_mul(16),
        };
        bytes.div_ceil(LINE as u64)
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let article = if matches!(self.kind, Kind::Election | Kind::Event) { "an" } else { "a" };
        write!(f, "{article} {}", self.kind.name())?;
        match self.kind {
            Kind::Mutex | Kind::Value => write!(f, " of {} bytes", self.parameter),
            Kind::Semaphore => write!(f, " with {} slots", self.parameter),
            Kind::Queue => {
                let (capacity, message_size) = QueueLayout::sizes(self.parameter);
                write!(f, " of {capacity} messages of up to {message_size} bytes")
            }
            Kind::Barrier => write!(f, " for {} parties", self.parameter),
            Kind::Lock | Kind::BinaryConsensus | Kind::TestAndSet => {
                write!(f, " with algorithm {}", self.variant.name())?;
                self.assumed_delta_ns()
                    .map_or(Ok(()), |delta| write!(f, " and Δ = {:?}", Duration::from_nanos(delta)))
            }
            _ => Ok(()),
        }
    }
}
