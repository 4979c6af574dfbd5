//! `deltalock pin`.

use crate::cores::Cores;
use crate::failure::{Failure, Outcome, code};
use crate::run;
use crate::sys::process;
use deltalock::{Error, PinRequest};
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

/// Run a command on one core under SCHED_FIFO, without being privileged
///
/// It asks `deltalock daemon` for the core, and then becomes the command. The grant is for the
/// command's first thread, not for its children or other threads, and ends with that thread.
/// `deltalock lock` and `elect` hand it on to their command.
#[derive(clap::Args)]
pub struct Args {
    /// The core, which must be among the daemon's --cpus [default: the one with the fewest grants]
    #[arg(long, env = "DELTALOCK_PIN_CPU", value_name = "N")]
    cpu: Option<usize>,

    /// The SCHED_FIFO priority [default: 10, or the daemon's --max-priority if that is lower]
    #[arg(long, env = "DELTALOCK_PIN_PRIORITY", value_name = "P")]
    priority: Option<u8>,

    /// The daemon's socket [default: $DELTALOCK_SOCKET, else /run/deltalock/control.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,

    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Args {
    pub fn run(self) -> Outcome {
        let mut request = PinRequest::new();
        if let Some(cpu) = self.cpu {
            request = request.cpu(cpu);
        }
        if let Some(priority) = self.priority {
            request = request.priority(priority);
        }
        if let Some(socket) = &self.socket {
            request = request.socket(socket);
        }
        let before = Cores::default().or_all()?;
        let pinned = request.pin().map_err(|error| match error {
            Error::PinRefused { .. } => Failure::new(code::PERMISSION, error),
            Error::NoDaemon { .. } => Failure::new(code::UNAVAILABLE, error),
            _ => error.into(),
        })?;
        let (name, grant) = run::describe_grant(&pinned, &before, self.socket.as_deref());
        let program = &self.command[0];
        let error = process::exec(Command::new(program).args(&self.command[1..]).env(name, grant));
        Err(Failure::new(code::UNAVAILABLE, format_args!("cannot run {program:?}: {error}")))
    }
}
