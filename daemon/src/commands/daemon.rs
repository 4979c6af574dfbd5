//! `deltalock daemon`.

use crate::args::{Creation, SegmentArg};
use crate::cores::Cores;
use crate::failure::{Failure, Outcome};
use crate::notify;
use crate::output::escape;
use crate::service::calibration::{Tuner, Tuning};
use crate::service::endpoints;
use crate::service::pinning::{self, Pinner};
use crate::service::{self, Publisher, Service};
use std::net::SocketAddr;
use tracing::level_filters::LevelFilter;
use tracing::{info, warn};

/// Measure Δ, grant real-time cores, and export health
///
/// It runs in the foreground until SIGTERM or SIGINT. Clients never depend on it: they work before
/// it starts, and go on working when it is killed.
#[derive(clap::Args)]
pub struct Args {
    /// The cores to probe and to grant, such as 2-3,6 [default: probe all, and grant none]
    #[arg(long, env = "DELTALOCK_CPUS", value_name = "LIST")]
    cpus: Option<Cores>,

    /// Serve /metrics and /healthz here, such as 127.0.0.1:9464 [default: off]
    #[arg(long, env = "DELTALOCK_METRICS", value_name = "ADDRESS", value_parser = endpoints::parse_address)]
    metrics: Option<SocketAddr>,

    /// The least severe messages to log: off, error, warn, info or debug
    #[arg(long, env = "DELTALOCK_LOG", value_name = "LEVEL", default_value = "info")]
    log: LevelFilter,

    #[command(flatten, next_help_heading = "Calibration")]
    tuning: Tuning,

    #[command(flatten, next_help_heading = "Pinning")]
    pinning: pinning::Settings,

    #[command(flatten, next_help_heading = "Creating the segment")]
    creation: Creation,
}

impl Args {
    pub fn run(self, segment: &SegmentArg) -> Outcome {
        // `systemctl status` shows this to users who may not read the journal.
        let tell =
            |failure: &Failure| _ = notify::send(&format!("STATUS={}\n", escape(&failure.message)));
        self.serve(segment).inspect_err(tell)
    }

    fn serve(self, segment: &SegmentArg) -> Outcome {
        let signals = service::block_signals()?;
        service::start_log(self.log);
        let name = segment.choose(&self.creation.options())?;
        if segment.is_own() {
            warn!("serving this user's own default segment, which no other user's clients use");
        }
        let granted = self.cpus.unwrap_or_default();
        let tuner = Tuner::new(self.tuning, granted.or_all()?);
        // First, so that a second daemon is refused before it touches the first one's socket.
        let publisher = Publisher::open(&name, &self.creation)?;
        if let Some(address) = self.metrics {
            info!("serving metrics on http://{}/metrics", endpoints::serve(address, &name)?);
        }
        let pinner = Pinner::start(self.pinning, granted, self.creation.group)?;
        Service::new(publisher, tuner, pinner).run(&signals)?;
        Ok(0)
    }
}
