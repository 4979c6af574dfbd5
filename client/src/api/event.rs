//! A flag that processes can wait for.

use crate::acquire::Manner;
use crate::acquire::blocking::{self, endless};
use crate::algorithms::signal::event;
use crate::machine::Operation;
use crate::process::OpenObject;
use crate::{Pending, Result, Segment, Wait};
use deltalock_layout::{Id, Kind, Variant};
use std::sync::Arc;
use std::time::Duration;

impl Segment {
    /// Opens an event, which starts clear. It stays as it was left until it is removed, so a flag for
    /// one run of a program is best opened as [temporary](Self::temporary).
    pub fn event(&self, name: &str) -> Result<Event> {
        self.object(name, Kind::Event, Variant::Queue, 0).map(Event)
    }
}

/// A flag that any process can set, clear and wait for. Nobody holds it, so no death can wedge it.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let segment = deltalock::Segment::open(dir.path().join("app"))?;
/// let stop = segment.event("stop")?;
/// let worker = std::thread::spawn({
///     let stop = stop.clone();
///     move || stop.wait()
/// });
/// stop.set()?;
/// worker.join().unwrap()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Event(Arc<OpenObject>);

impl Event {
    /// Sets it, and wakes all who wait. This takes no lock and allocates only to report an error, so a
    /// signal handler may call it.
    ///
    /// # Errors
    /// [`Error::Removed`](crate::Error::Removed) if the handle came through `fork` and the event has gone.
    pub fn set(&self) -> Result<()> {
        // The usual check makes a forked child join the segment, which takes locks that a signal
        // handler must not take. So this only checks that the event exists. If the event is removed
        // just after that, the write does no harm: the word means nothing in any other kind of object.
        self.0.check_exists()?;
        event::set(&Operation::new(&self.0, Id::NONE, &Wait::NEVER));
        Ok(())
    }

    /// Clears it. Those who were waiting when it was set still return.
    pub fn clear(&self) -> Result<()> {
        Operation::by_nobody(&self.0).map(|ref op| event::clear(op))
    }

    /// Whether it is set.
    pub fn is_set(&self) -> Result<bool> {
        Operation::by_nobody(&self.0).map(|ref op| event::is_set(event::changes(op)))
    }

    /// Waits until it is set.
    pub fn wait(&self) -> Result<()> {
        endless(|| Ok(self.wait_with(Wait::FOREVER)?.then_some(())))
    }

    /// Waits for at most `timeout`, and says whether it was set.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<bool> {
        self.wait_with(Wait::timeout(timeout))
    }

    /// Waits as `wait` says, and says whether it was set.
    pub fn wait_with(&self, wait: Wait<'_>) -> Result<bool> {
        let is_set = |wait: &Wait<'_>| {
            Ok(event::wait(&Operation::new(&self.0, self.0.me()?, wait)).then_some(()))
        };
        Ok(blocking::wait(&self.0, &wait, is_set, drop)?.is_some())
    }

    /// A future that ends once the event has been set, at any time from this call on.
    pub fn wait_async(&self) -> Pending<()> {
        let object = Arc::clone(&self.0);
        let then = event::changes(&Operation::new(&object, Id::NONE, &Wait::NEVER));
        Pending::new(&self.0, Manner::Observes, move |_| {
            Ok(event::has_been_set(&Operation::by_nobody(&object)?, then).then_some(()))
        })
    }
}
