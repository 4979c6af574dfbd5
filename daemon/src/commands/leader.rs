//! `deltalock leader`.

use crate::args::SegmentArg;
use crate::failure::{Failure, Outcome};
use crate::output;
use deltalock::internal::{Inspector, check_name};
use deltalock::{Election, Error, Leader, Segment};
use serde_json::json;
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
    name: String,

    /// Keep running, and print a line at each change: an empty one for no leader
    #[arg(long)]
    watch: bool,

    /// Print {"value", "term", "pid"}, each null if there is no leader
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        check_name(&self.name)?;
        let segment = segment.name()?;
        if self.watch {
            return self.watch(&segment);
        }
        let leader = unless_missing(self.ask(&segment))?.flatten();
        match &leader {
            _ if self.json => self.print_line(leader.as_ref())?,
            Some(leader) => output::value(&leader.value)?,
            None => {}
        }
        Ok(leader.is_none().into())
    }

    fn open(&self, segment: &str) -> Result<Election, Error> {
        Segment::options().create(false).resident(false).open(segment)?.election(&self.name)
    }

    fn ask(&self, segment: &str) -> Result<Option<Leader>, Error> {
        // Opening the election would create it, and a mere question must not take a name.
        let objects = Inspector::open(segment)?.snapshot()?.objects;
        let exists = objects.iter().any(|object| object.name == self.name);
        if exists { self.open(segment)?.leader() } else { Ok(None) }
    }

    fn watch(&self, segment: &str) -> Outcome {
        output::exit_when_unread();
        let mut vacant = false;
        let election = loop {
            if let Some(election) = unless_missing(self.open(segment))? {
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

/// Where there is no segment there is no leader, which is not an error.
fn unless_missing<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::NoSegment { .. }) => Ok(None),
        result => result.map(Some),
    }
}
