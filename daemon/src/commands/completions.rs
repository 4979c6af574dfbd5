//! `deltalock completions`.

use crate::failure::Outcome;
use crate::output;
use clap_complete::Shell;

/// Print a completion script for a shell
///
/// For bash, add `source <(deltalock completions bash)` to ~/.bashrc.
#[derive(clap::Args)]
pub struct Args {
    /// The shell that will load the script
    shell: Shell,
}

impl Args {
    pub fn run(self, mut tree: clap::Command) -> Outcome {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut tree, "deltalock", &mut script);
        output::write(script)?;
        Ok(0)
    }
}
