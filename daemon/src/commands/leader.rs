//! `deltalock leader`.

use crate::args::{SegmentArg, stored_name};
use crate::failure::{Failure, Outcome};
use crate::output;
use deltalock::internal::Inspector;
use deltalock::{Election, Error, Leader, Options, Segment};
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
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let name = stored_name(&self.name)?;
        if self.watch {
            return self.watch(segment, &name);
        }
        let leader = unless_missing(ask(segment, &name))?.flatten();
        match &leader {
            _ if self.json => self.print_line(leader.as_ref())?,
            Some(leader) => output::value(&leader.value)?,
            None => {}
        }
        Ok(leader.is_none().into())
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
            let leader = leader?;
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
    if exists { open(segment, name)?.leader() } else { Ok(None) }
}

/// Where there is no segment there is no leader, which is not an error.
fn unless_missing<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::NoSegment { .. }) => Ok(None),
        result => result.map(Some),
    }
}
