//! The daemon's flags for pinning.

use crate::args::{parse_duration, parse_group};
use nix::unistd::User;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Settings {
    /// Where to listen for requests [default: /run/deltalock/control.sock]
    #[arg(long, env = "DELTALOCK_SOCKET", value_name = "PATH")]
    pub socket: Option<PathBuf>,

    /// The highest SCHED_FIFO priority to grant; the daemon runs one above it
    #[arg(long, env = "DELTALOCK_MAX_PRIORITY", value_name = "P", default_value_t = 20,
        value_parser = clap::value_parser!(u8).range(1..=98))]
    pub max_priority: u8,

    /// Users who may ask, beside root and the daemon's own
    #[arg(long, env = "DELTALOCK_ALLOW_USER", value_name = "USER,...", value_delimiter = ',',
        value_parser = parse_user)]
    pub allow_user: Vec<u32>,

    /// Groups whose members may ask [default: --group, unless --allow-user is given]
    #[arg(long, env = "DELTALOCK_ALLOW_GROUP", value_name = "GROUP,...", value_delimiter = ',',
        value_parser = parse_group)]
    pub allow_group: Vec<u32>,

    /// How much of a core its grantees may use; 100 lets them spin for ever
    #[arg(long, env = "DELTALOCK_MAX_SHARE", value_name = "PERCENT", default_value_t = 80,
        value_parser = clap::value_parser!(u32).range(1..=100))]
    pub max_share: u32,

    /// The time over which that share is measured, from 50ms to 1h
    #[arg(long, env = "DELTALOCK_SHARE_WINDOW", value_name = "DURATION", default_value = "1s",
        value_parser = parse_window)]
    pub share_window: Duration,
}

fn parse_user(text: &str) -> Result<u32, &'static str> {
    match User::from_name(text) {
        Ok(Some(user)) => Ok(user.uid.as_raw()),
        _ => text.parse().map_err(|_| "there is no such user"),
    }
}

fn parse_window(text: &str) -> Result<Duration, String> {
    let window = Some(parse_duration(text)?);
    window
        .filter(|window| (50..=3_600_000).contains(&window.as_millis()))
        .ok_or("give 50ms to 1h".into())
}
