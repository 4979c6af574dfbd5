//! Seeing who leads, which needs no segment.

use crate::clock::Moment;
use crate::gateway::Client;
use crate::job::{Job, Stop};
use crate::recipe::Line;
use crate::{Error, Etcd, Result, Wait};

impl Etcd {
    /// The leader of an election, or the holder of a lock, if there is one.
    pub fn leader(&self, name: &str) -> Result<Option<Leader>> {
        self.observe(name)?.read(&mut self.client(Stop::default()))
    }

    /// Follows an office: first who holds it now, and then each change.
    pub fn observe(&self, name: &str) -> Result<Observer> {
        let name = deltalock::internal::stored_name(name.as_bytes())
            .map_err(|error| Error::InvalidArgument(error.to_string()))?;
        Ok(Observer::new(self, Line { name: name.into() }))
    }
}

/// The leader as others see it. One whose host has gone silent is seen until its lease ends.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leader {
    /// What it last proclaimed.
    pub value: Vec<u8>,
    /// Its term.
    pub term: u64,
}

/// Follows an election. As an iterator it waits for each change and never ends; `None` inside the
/// result means that there is no leader. Changes that come faster than it is asked are merged.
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

    fn change(&self, mut client: Client, end: Moment) -> Result<Option<Option<Leader>>> {
        let mut watch = self.line.watch();
        while !client.stop.is_raised() {
            match self.read(&mut client) {
                Ok(now) if self.seen.as_ref() != Some(&now) => return Ok(Some(now)),
                Ok(_) if end.has_come() => break,
                // A member that has gone silent shows only in a read.
                Ok(_) => watch.wait(&client, Moment::after(self.etcd.lease / 5).min(end)),
                Err(error) if self.etcd.outlasts(&error, end) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    fn read(&self, client: &mut Client) -> Result<Option<Leader>> {
        let first = self.line.read(client, Moment::after(self.etcd.timeout))?.into_iter().next();
        Ok(first.map(|key| Leader { value: key.value, term: key.created }))
    }
}

impl Iterator for Observer {
    type Item = Result<Option<Leader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_with(Wait::FOREVER).transpose()
    }
}
