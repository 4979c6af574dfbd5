//! `deltalock leader`.

use crate::args::{EtcdArg, SegmentArg, stored_name};
use crate::failure::{Failure, Outcome};
use crate::output;
use deltalock::internal::Inspector;
use deltalock::{Election, Error, Options, Segment};
use deltalock_etcd::Etcd;
use deltalock_etcd::internal::{Stage, note_name};
use serde_json::json;
use std::ffi::OsString;
use std::thread;
use std::time::Duration;

/// How often `--watch` looks for a segment that does not exist yet.
const POLL: Duration = Duration::from_millis(100);

/// Print the leader's value; exit with 1 if there is no leader
///
/// It never creates the segment.
#[derive(clap::Args)]
pub struct Args {
    /// The election's name
    name: OsString,

    /// Keep running, and print a line at each change: an empty one for no leader
    #[arg(long)]
    watch: bool,

    /// Print {"value", "term", "pid"}, each null if there is no leader
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    etcd: EtcdArg,
}

struct Leader {
    value: Vec<u8>,
    term: u64,
    pid: Option<u32>,
}

impl From<deltalock_etcd::Leader> for Leader {
    fn from(leader: deltalock_etcd::Leader) -> Self {
        Self { value: leader.value, term: leader.term, pid: None }
    }
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let name = stored_name(&self.name)?;
        let leader = match self.etcd.open(None)? {
            Some(etcd) if self.watch => return self.watch_across(&etcd, &name),
            Some(etcd) => etcd.leader(&name)?.map(Leader::from),
            None if self.watch => return self.watch(segment, &name),
            None => unless_missing(ask(segment, &name))?.flatten(),
        };
        match &leader {
            _ if self.json => self.print_line(leader.as_ref())?,
            Some(leader) => output::value(&leader.value)?,
            None => {}
        }
        Ok(leader.is_none().into())
    }

    fn watch_across(&self, etcd: &Etcd, name: &str) -> Outcome {
        output::exit_when_unread();
        for leader in etcd.observe(name)? {
            self.print_line(leader?.map(Leader::from).as_ref())?;
        }
        Ok(0)
    }

    fn watch(&self, segment: &SegmentArg, name: &str) -> Outcome {
        output::exit_when_unread();
        let mut vacant = false;
        let election = loop {
            if let Some(election) = unless_missing(open(segment, name))? {
                break election;
            }
            if !std::mem::replace(&mut vacant, true) {
                self.print_line(None)?;
            }
            thread::sleep(POLL);
        };
        for leader in election.observe() {
            let leader = in_office(segment, name, leader?);
            if leader.is_some() || !vacant {
                self.print_line(leader.as_ref())?;
            }
            vacant = leader.is_none();
        }
        Ok(0)
    }

    fn print_line(&self, leader: Option<&Leader>) -> Result<(), Failure> {
        if !self.json {
            return output::line(leader.map_or(String::new(), |l| output::escape(&l.value)));
        }
        output::line(output::json(&json!({
            "value": leader.map(|leader| String::from_utf8_lossy(&leader.value)),
            "term": leader.map(|leader| leader.term),
            "pid": leader.and_then(|leader| leader.pid),
        })))
    }
}

fn options() -> Options {
    Segment::options().create(false).resident(false)
}

fn open(segment: &SegmentArg, name: &str) -> Result<Election, Error> {
    options().open(&segment.choose(&options())?)?.election(name)
}

fn ask(segment: &SegmentArg, name: &str) -> Result<Option<Leader>, Error> {
    // Opening the election would create it, and a mere question must not take a name.
    let objects = Inspector::open(&segment.choose(&options())?)?.snapshot()?.objects;
    let exists = objects.iter().any(|object| object.name == name);
    let leader = if exists { open(segment, name)?.leader()? } else { None };
    Ok(in_office(segment, name, leader))
}

/// Leaves out a candidate that is first on this host and waits for another. It has no value yet.
fn in_office(
    segment: &SegmentArg,
    name: &str,
    leader: Option<deltalock::Leader>,
) -> Option<Leader> {
    let name = note_name(name);
    let note = || {
        let found = Inspector::open(&segment.choose(&options()).ok()?)
            .ok()?
            .snapshot_of(|object| object.name == name);
        Some(found.ok()?.objects.pop()?.value.and_then(|value| Stage::parse(&value)))
    };
    let waits = || match note() {
        // It writes the note just after it has become first.
        Some(None) => {
            thread::sleep(POLL);
            note() == Some(Some(Stage::Waiting))
        }
        stage => stage == Some(Some(Stage::Waiting)),
    };
    let leader = leader.filter(|leader| !(leader.value.is_empty() && waits()))?;
    Some(Leader { value: leader.value, term: leader.term, pid: leader.pid })
}

/// Where there is no segment there is no leader, which is not an error.
fn unless_missing<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::NoSegment { .. }) => Ok(None),
        result => result.map(Some),
    }
}
