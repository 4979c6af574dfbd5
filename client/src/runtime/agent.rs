//! Participants that belong to the process rather than to a thread: those behind leaderships and
//! owned guards.
//!
//! A keeper thread holds their robust mutexes and does nothing else, so they live as long as the
//! process. Any one thread at a time may act under an agent's id.

use super::member::Member;
use super::registry::{self, Job};
use super::slots::Tenancy;
use crate::sys::process::spawn;
use crate::{Error, Result};
use deltalock_layout::Id;
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

/// The kernel marks at most 2,048 robust mutexes of one thread (`ROBUST_LIST_LIMIT`).
const MOST: usize = 2000;
/// How many are kept for reuse.
const MOST_IDLE: usize = 8;

/// One agent, which goes back to the pool on drop. It must hold nothing by then.
pub struct Agent {
    pub id: Id,
    /// Whether its id must not be used again.
    pub spent: bool,
    member: Arc<Member>,
    forks: u64,
}

impl Agent {
    pub fn hire(member: &Arc<Member>) -> Result<Self> {
        let id = registry::with(member, |entry| entry.own.agents.take(member))?;
        Ok(Self { id, spent: false, member: Arc::clone(member), forks: registry::forks() })
    }

    /// False in a forked child.
    pub fn is_ours(&self) -> bool {
        self.forks == registry::forks()
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        if self.is_ours() {
            registry::peek(&self.member, |entry| entry.own.agents.put_back(self.id, self.spent));
        }
    }
}

/// A process's agents in one segment.
#[derive(Default)]
pub struct Agents {
    keeper: Option<(mpsc::Sender<Job>, JoinHandle<()>)>,
    all: HashMap<Id, Arc<Tenancy>>,
    idle: Vec<Id>,
}

impl Agents {
    fn take(&mut self, member: &Arc<Member>) -> Result<Id> {
        if let Some(id) = self.idle.pop() {
            return Ok(id);
        }
        if self.all.len() >= MOST {
            return Err(Error::Full {
                path: member.file.path.clone(),
                what: "leaderships and owned guards in one process",
                limit: MOST,
                remedy: "release some, or use plain guards",
            });
        }
        let tenant = Arc::clone(member);
        let tenancy = self
            .on_keeper(move || Tenancy::begin(&tenant))
            .map_err(Error::io("start a thread for", &member.file.path))??;
        let id = tenancy.id;
        self.all.insert(id, Arc::new(tenancy));
        Ok(id)
    }

    fn put_back(&mut self, id: Id, spent: bool) {
        if !spent && self.idle.len() < MOST_IDLE {
            self.idle.push(id);
        } else if let Some(tenancy) = self.all.get(&id).cloned()
            && let Ok(false) = self.on_keeper(move || {
                tenancy.end();
                tenancy.is_alive()
            })
        {
            self.all.remove(&id);
        }
    }

    /// Ends the keeper, and so every agent.
    pub fn dismiss(&mut self) {
        if let Some((jobs, thread)) = self.keeper.take() {
            drop(jobs);
            let _ = thread.join();
        }
        self.all.clear();
        self.idle.clear();
    }

    fn on_keeper<T: Send + 'static>(
        &mut self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let (jobs, _) = match &mut self.keeper {
            Some(keeper) => keeper,
            none => {
                let (jobs, inbox) = mpsc::channel::<Job>();
                none.insert((
                    jobs,
                    spawn("deltalock-keep", move || inbox.iter().for_each(|job| job()))?,
                ))
            }
        };
        let (reply, answer) = mpsc::channel();
        let _ = jobs.send(Box::new(move || drop(reply.send(job()))));
        answer.recv().map_err(io::Error::other)
    }
}
