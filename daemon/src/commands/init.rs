//! `deltalock init`.

use crate::args::{Creation, SegmentArg};
use crate::failure::{Failure, Outcome, code};
use crate::{output, status};
use deltalock::internal::{Inspector, limits};
use deltalock_layout::Capacity;
use std::os::unix::fs::MetadataExt;

/// Create a segment with a chosen mode, group and capacities
///
/// Any command creates a missing segment for its own user, so this is only needed to share one or
/// to size it. An existing segment is never changed: it is an error if its mode or group is not the
/// one asked for, or if it is too small. `deltalock resize` enlarges one.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    creation: Creation,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        let options = self.creation.options();
        let name = segment.choose(&options)?;
        let (file, created) = Inspector::open_or_create(&name, &options)?;
        let created = created || segment.was_created();
        let path = file.path();
        let metadata = path.metadata().map_err(Failure::os(format_args!("examine {path:?}")))?;
        let (mode, group) = (metadata.mode() & 0o777, metadata.gid());
        let Capacity { threads, objects, data_bytes } = limits(&name)?;
        let settings = format!(
            "mode {mode:o}, group {group}, {threads} threads, {objects} objects and {data_bytes} \
             bytes of data"
        );

        let asked = &self.creation;
        let unmet = [
            asked.mode().filter(|&m| m != mode).map(|m| format!("mode {m:o}")),
            asked.group.filter(|&g| g != group).map(|g| format!("group {g}")),
            asked.threads.filter(|&n| n > threads).map(|n| format!("{n} threads")),
            asked.objects.filter(|&n| n > objects).map(|n| format!("{n} objects")),
            asked.data.filter(|&n| n > data_bytes).map(|n| format!("{n} bytes of data")),
        ];
        let is_only_too_small = unmet[..2].iter().all(Option::is_none);
        let unmet = unmet.into_iter().flatten().collect::<Vec<_>>().join(", ");
        if !created && !unmet.is_empty() {
            let remedy = if is_only_too_small {
                "enlarge it with `deltalock resize`"
            } else {
                "use chmod, chgrp or `deltalock resize` on it"
            };
            return Err(Failure::new(
                code::CANNOT_CREATE,
                format_args!(
                    "{path:?} exists with {settings}, not with {unmet}; {remedy}, or choose \
                     another segment"
                ),
            ));
        }
        let verb = if created { "created" } else { "found" };
        output::line(format_args!("{verb} {path:?} with {settings}"))?;
        if let Some(warning) = status::logout_warning(path) {
            output::warn(warning);
        }
        Ok(0)
    }
}
