//! Proof that a thread holds several permits.

use super::guard::Guard;
use std::ops::Deref;

/// Permits that the current thread took at once, and holds until this is dropped.
///
/// It is a list of one [`Guard`] for each, by rising index. To give some back before the rest, take it
/// apart with `into_iter`.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let gpus = segment.semaphore("gpus", 4)?;
/// assert_eq!(gpus.acquire_many(2)?.indices(), [0, 1]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use = "they are released at once if unused"]
pub struct Permits<'a>(pub(super) Vec<Guard<'a>>);

impl Permits<'_> {
    /// The index of each permit, in rising order.
    pub fn indices(&self) -> Vec<usize> {
        self.iter().map(Guard::index).collect()
    }

    /// Whether the last holder of any of them died or panicked inside.
    pub fn owner_died(&self) -> bool {
        self.iter().any(Guard::owner_died)
    }

    /// A fencing token, greater than that of every earlier holder of any of them.
    pub fn token(&self) -> u64 {
        self.last().map_or(0, Guard::token)
    }

    /// Releases them all as if by dying.
    pub fn abandon(self) {
        self.into_iter().for_each(Guard::abandon);
    }
}

impl<'a> Deref for Permits<'a> {
    type Target = [Guard<'a>];

    fn deref(&self) -> &[Guard<'a>] {
        &self.0
    }
}

impl<'a> IntoIterator for Permits<'a> {
    type Item = Guard<'a>;
    type IntoIter = std::vec::IntoIter<Guard<'a>>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
