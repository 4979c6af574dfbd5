//! The way to a hold: first the host's queue, and then etcd's line.
//!
//! Each hold takes a new key at the back of that line, so a busy host cannot starve the others.

use crate::clock::Moment;
use crate::contender::{Contender, Leaving};
use crate::hold::Hold;
use crate::job::{Job, Pending};
use crate::line::{Line, single};
use crate::note::Note;
use crate::place::{Local, Place};
use crate::{Error, Etcd, Result, Wait};
use deltalock::Segment;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The local object in which a host's contenders queue.
#[derive(Clone, Debug)]
pub enum Object {
    Lock(deltalock::Lock),
    Election(deltalock::Election),
}

#[derive(Clone, Debug)]
pub struct Queue {
    pub etcd: Etcd,
    pub line: Line,
    object: Object,
    note: Note,
    /// Whether a contender has set out to check the settings. Relaxed: it guards no data.
    checking: Arc<AtomicBool>,
}

impl Queue {
    pub fn new(etcd: &Etcd, segment: &Segment, name: &str, object: Object) -> Result<Self> {
        // A long name has the same short form in etcd as in the segment, however it is given.
        let name = deltalock::internal::stored_name(name.as_bytes())?.into_owned();
        let (note, line) = (Note::open(segment, &name)?, Line { name });
        Ok(Self { etcd: etcd.clone(), line, object, note, checking: Arc::default() })
    }

    pub fn acquire<T>(&self, value: &[u8], wait: Wait, wrap: fn(Hold) -> T) -> Result<Option<T>> {
        let end = wait.end();
        loop {
            let turn = self.turn(value, wait.until(end), wrap);
            match turn.and_then(|turn| turn.map_or(Ok(None), |turn| turn.enter(wait.until(end)))) {
                Err(Error::Lost) => {}
                result => return result,
            }
        }
    }

    pub fn acquire_async<T: 'static>(&self, value: &[u8], wrap: fn(Hold) -> T) -> Pending<T> {
        let (queue, value) = (self.clone(), value.to_vec());
        Pending::new(async move {
            check_value(&value)?;
            if let Some(check) = queue.check()? {
                check.await?;
            }
            loop {
                match queue.try_async(&value).await {
                    Err(Error::Lost) => {}
                    result => return result.map(wrap),
                }
            }
        })
    }

    async fn try_async(&self, value: &[u8]) -> Result<Hold> {
        let local = match &self.object {
            Object::Lock(lock) => Local::Lock(lock.acquire_async().await?),
            Object::Election(election) => Local::Office(election.campaign_async(b"").await?),
        };
        let job = self.contend(Place::new(local, &self.note)?, value.to_vec(), Moment::NEVER)?;
        job.await?.ok_or(Error::Lost)?.accept()
    }

    /// Waits to be first on this host.
    pub fn turn<T>(
        &self,
        value: &[u8],
        wait: Wait,
        wrap: fn(Hold) -> T,
    ) -> Result<Option<Turn<T>>> {
        check_value(value)?;
        let end = wait.end();
        let mut local = self.take(Wait::NEVER)?;
        if local.is_none() && !end.has_come() {
            if let Some(check) = self.check()?
                && check.wait(wait.until(Moment::NEVER))?.is_none()
            {
                return Ok(None);
            }
            local = self.take(wait.until(end))?;
        }
        let Some(local) = local else { return Ok(None) };
        let place = Place::new(local, &self.note)?;
        Ok(Some(Turn { queue: self.clone(), place, value: value.to_vec(), wrap }))
    }

    fn take(&self, wait: Wait<'_>) -> Result<Option<Local>> {
        Ok(match &self.object {
            Object::Lock(lock) => lock.acquire_owned(wait.local())?.map(Local::Lock),
            // The value is shown only once it leads across hosts.
            Object::Election(election) => {
                election.campaign_with(b"", wait.local())?.map(Local::Office)
            }
        })
    }

    /// Asks etcd once before a wait on this host. A wrong setting then shows at once, and an outage
    /// at the end of the wait is known for one.
    fn check(&self) -> Result<Option<Job<()>>> {
        if self.etcd.has_answered() || self.checking.swap(true, Relaxed) {
            return Ok(None);
        }
        let Self { etcd, line, checking, .. } = self.clone();
        let key = single(format!("{}/", line.name));
        let check = move |stop| {
            let read = etcd.client(stop).call("kv/range", &key, Moment::after(etcd.timeout));
            checking.store(false, Relaxed);
            read.map(drop)
        };
        Job::start(check).map(Some)
    }

    fn contend(&self, place: Place, value: Vec<u8>, end: Moment) -> Result<Job<Option<Hold>>> {
        let (etcd, line) = (self.etcd.clone(), self.line.clone());
        Job::start(move |stop| {
            let mut contender = Contender::new(&etcd, &line, place, stop);
            match contender.enter(&value, end) {
                Ok(Some(entry)) => Hold::new(contender, entry).map(Some),
                other => {
                    let _ = contender.leave(Leaving::Unused);
                    other.map(|_| None)
                }
            }
        })
    }
}

/// Being first on this host, with nothing yet done in etcd. A dead predecessor's lease still stands,
/// so other hosts stay out while whatever it left running is ended. It must not cross a fork.
#[must_use]
pub struct Turn<T> {
    queue: Queue,
    place: Place,
    value: Vec<u8>,
    wrap: fn(Hold) -> T,
}

impl<T> Turn<T> {
    /// Revokes a predecessor's lease, and contends in etcd. After [`Error::Lost`], queue again.
    pub fn enter(self, wait: Wait<'_>) -> Result<Option<T>> {
        let job = self.queue.contend(self.place, self.value, wait.end())?;
        let Some(hold) = job.wait(wait.until(Moment::NEVER))? else {
            // Interrupted. The key goes before the return, since the process may be about to end.
            if let Ok(Some(mut hold)) = job.finish() {
                let _ = hold.leave(Leaving::Unused);
            }
            return Ok(None);
        };
        hold.map(|hold| hold.accept().map(self.wrap)).transpose()
    }
}

#[cfg(feature = "internal")]
impl<T> Turn<T> {
    /// Keeps the turn. A candidate must call it within each lease, and gets false if it did not.
    pub fn renew(&self) -> bool {
        self.place.renew().is_ok()
    }

    /// Tells `status` that the calling thread holds for a command.
    pub fn show_command(&self, is_limited: bool) {
        self.place.show_command(is_limited);
    }

    /// Revokes a predecessor's lease, if there is one, and makes way.
    pub fn revoke(self) -> Result<()> {
        let Queue { etcd, line, .. } = &self.queue;
        let mut contender = Contender::new(etcd, line, self.place, Default::default());
        contender.clear_away(contender.step()?.min(Moment::after(crate::contender::HURRY)))
    }
}

pub fn check_value(value: &[u8]) -> Result<()> {
    let (length, most) = (value.len(), deltalock::MAX_VALUE);
    if length > most {
        return Err(Error::InvalidArgument(format!(
            "a value of {length} bytes is too long; use at most {most}"
        )));
    }
    Ok(())
}

/// Runs a wait that has no timeout and no interruption, and so can only end with a value.
pub fn endless<T>(mut wait: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    loop {
        if let Some(value) = wait()? {
            return Ok(value);
        }
    }
}
