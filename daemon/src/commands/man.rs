//! `deltalock man`, for packagers.

use crate::failure::{Failure, Outcome};
use std::path::PathBuf;

/// Write deltalock.1 and a page for each command
#[derive(clap::Args)]
pub struct Args {
    /// Where to put them; it is created if need be
    dir: PathBuf,
}

impl Args {
    pub fn run(self, tree: clap::Command) -> Outcome {
        let dir = &self.dir;
        std::fs::create_dir_all(dir)
            .and_then(|()| clap_mangen::generate_to(tree, dir))
            .map_err(Failure::os(format_args!("write the man pages to {dir:?}")))?;
        Ok(0)
    }
}
