//! `deltalock remove`.

use crate::args::{Pattern, SegmentArg, stored_name};
use crate::failure::{Failure, Outcome, code};
use crate::output;
use deltalock::internal::{Listed, free_abandoned, list_objects};
use deltalock::{Error, Segment};
use std::collections::BTreeSet;
use std::ffi::OsString;

/// Remove objects, with their data or their decisions
///
/// An object that a process has open is not removed, and the others still are. Unused locks need no
/// removing: they are reclaimed when the segment's table is full.
#[derive(clap::Args)]
pub struct Args {
    /// The objects' names, each taken as it is
    #[arg(value_name = "NAME", required_unless_present_any = ["pattern", "unused"])]
    names: Vec<OsString>,

    /// Remove the objects whose whole names match; *, ? and [a-z] are as in the shell, but also match /
    #[arg(short, long, value_name = "PATTERN", value_parser = Pattern::parse)]
    pattern: Vec<Pattern>,

    /// Remove every object that no process has open, data and all; with --pattern, those that match
    #[arg(long, conflicts_with = "names")]
    unused: bool,

    /// Print the names of the objects that would be removed, and remove nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Print the name of each object that is removed
    #[arg(short, long)]
    verbose: bool,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let named = self.names.iter().map(|name| stored_name(name));
        let named = named.collect::<Result<BTreeSet<_>, _>>()?;
        let options = Segment::options().create(false).resident(false);
        let segment = options.open(segment.choose(&options)?)?;
        if self.unused && !self.dry_run {
            free_abandoned(&segment)?;
        }
        let needs_list = self.dry_run || self.unused || !self.pattern.is_empty();
        let objects = if needs_list { list_objects(&segment) } else { Vec::new() };
        let selected = objects.iter().filter(|object| self.selects(object));

        let mut status = 0;
        for name in selected.map(|object| &object.name).chain(&named).collect::<BTreeSet<_>>() {
            let outcome = match self.dry_run {
                true => foresee(&objects, name),
                false => match segment.remove(name) {
                    // An object that was only selected may have gone, or come into use, since then.
                    Err(Error::NoObject { .. }) if !named.contains(name) => continue,
                    Err(Error::InUse { .. }) if self.unused => continue,
                    Err(error @ (Error::NoObject { .. } | Error::InUse { .. })) => {
                        Err(error.into())
                    }
                    removed => Ok(removed?),
                },
            };
            match outcome {
                Ok(()) if self.dry_run || self.verbose => output::value(name.as_bytes())?,
                Ok(()) => {}
                Err(failure) => {
                    output::warn(&failure);
                    status = status.max(failure.code);
                }
            }
        }
        Ok(status)
    }

    /// Whether --pattern and --unused take in this object. They leave a later release's kinds alone.
    fn selects(&self, object: &Listed) -> bool {
        let matches = match self.pattern.is_empty() {
            true => self.unused,
            false => self.pattern.iter().any(|pattern| pattern.matches(&object.name)),
        };
        matches && object.is_known && !(self.unused && object.is_open)
    }
}

/// What removing `name` would come to. The objects are in the order of their names.
fn foresee(objects: &[Listed], name: &str) -> Result<(), Failure> {
    match objects.binary_search_by(|object| object.name.as_str().cmp(name)) {
        Ok(at) if objects[at].is_open => {
            Err(Failure::new(code::TEMPORARY, format_args!("{name:?} is in use, and would stay")))
        }
        Ok(_) => Ok(()),
        Err(_) => {
            Err(Failure::new(code::NO_INPUT, format_args!("there is no object named {name:?}")))
        }
    }
}
