//! Seeing who leads, which needs no segment.

use crate::clock::Moment;
use crate::contender::PARTS;
use crate::gateway::{Client, Key, Watch};
use crate::job::{Job, Stop};
use crate::line::{LOOK_EVERY, Line, read_again, single};
use crate::{Error, Etcd, Result, Wait};

impl Etcd {
    /// The leader of an election, or the holder of a lock, if there is one.
    ///
    /// # Errors
    ///
    /// [`Error::Unreachable`] if no endpoint answers in time, [`Error::Refused`] for a wrong login
    /// or permission, and [`Error::InvalidArgument`] for an invalid name.
    pub fn leader(&self, name: &str) -> Result<Option<Leader>> {
        let first = self.observe(name)?.read(&mut self.client(Stop::default()), None)?;
        Ok(first.as_ref().map(Leader::of))
    }

    /// Follows an office: first who holds it now, and then each change.
    pub fn observe(&self, name: &str) -> Result<Observer> {
        let name = deltalock::internal::stored_name(name.as_bytes())
            .map_err(|error| Error::InvalidArgument(error.to_string()))?;
        Ok(Observer::new(self, Line { name: name.into() }))
    }
}

/// The leader as others see it. One whose host has gone silent is seen until its lease ends.
///
/// ```no_run
/// # let etcd = deltalock_etcd::Etcd::open_default()?;
/// if let Some(leader) = etcd.leader("scheduler")? {
///     println!("term {}: {}", leader.term, String::from_utf8_lossy(&leader.value));
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leader {
    /// What it last proclaimed.
    pub value: Vec<u8>,
    /// Its term.
    pub term: u64,
}

impl Leader {
    fn of(key: &Key) -> Self {
        Self { value: key.value.clone(), term: key.created }
    }
}

/// Follows an election. As an iterator it waits for each change and never ends; `None` inside the
/// result means that there is no leader. Changes that come faster than it is asked are merged.
///
/// ```no_run
/// # let etcd = deltalock_etcd::Etcd::open_default()?;
/// for leader in etcd.observe("scheduler")? {
///     match leader? {
///         Some(leader) => println!("term {} has begun", leader.term),
///         None => println!("the office is vacant"),
///     }
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Observer {
    etcd: Etcd,
    line: Line,
    /// `None` before the first report.
    seen: Option<Option<Leader>>,
}

impl Observer {
    pub(crate) fn new(etcd: &Etcd, line: Line) -> Self {
        Self { etcd: etcd.clone(), line, seen: None }
    }

    /// Waits for the next change as `wait` says. The outer `None` means that none came.
    ///
    /// # Errors
    ///
    /// Those of [`Etcd::leader`], but an outage is an error only if etcd has never answered or the
    /// wait ends during it. The observer can be used again after an error.
    pub fn next_with(&mut self, wait: Wait<'_>) -> Result<Option<Option<Leader>>> {
        let changed = self.start(wait.end())?.wait(wait.until(Moment::NEVER))?.flatten();
        Ok(changed.map(|now| self.seen.insert(now).clone()))
    }

    /// Waits for the next change without blocking the caller's thread. If the future is dropped, no
    /// change is lost.
    pub async fn next_async(&mut self) -> Result<Option<Leader>> {
        loop {
            if let Some(now) = self.start(Moment::NEVER)?.await? {
                return Ok(self.seen.insert(now).clone());
            }
        }
    }

    fn start(&self, end: Moment) -> Result<Job<Option<Option<Leader>>>> {
        let observer = self.clone();
        Job::start(move |stop| observer.change(observer.etcd.client(stop), end))
    }

    /// Waits until the leader differs from the one that was last reported.
    fn change(&self, mut client: Client, end: Moment) -> Result<Option<Option<Leader>>> {
        let (mut watch, mut first) = (Watch::default(), None);
        while !client.stop.is_raised() {
            first = match self.read(&mut client, first.as_ref()) {
                Ok(first) => first,
                Err(error) if self.etcd.outlasts(&error, &client, end) => continue,
                Err(error) => return Err(error),
            };
            let now = first.as_ref().map(Leader::of);
            if self.seen.as_ref() != Some(&now) {
                return Ok(Some(now));
            }
            if end.has_come() {
                break;
            }
            watch.aim(first.as_ref().map_or_else(|| self.line.range(), |key| single(&key.name)));
            watch.wait(&client, Moment::after(LOOK_EVERY.min(self.etcd.lease / PARTS)).min(end));
        }
        Ok(None)
    }

    /// The leader's key. The line is listed only if the `known` leader has gone.
    fn read(&self, client: &mut Client, known: Option<&Key>) -> Result<Option<Key>> {
        let end = Moment::after(self.etcd.timeout);
        match known.map(|key| read_again(client, key, end)).transpose()?.flatten() {
            Some(key) => Ok(Some(key)),
            None => self.line.first(client, self.etcd.timeout),
        }
    }
}

impl Iterator for Observer {
    type Item = Result<Option<Leader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_with(Wait::FOREVER).transpose()
    }
}
