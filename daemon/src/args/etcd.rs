//! `--etcd`.

use crate::failure::Failure;
use crate::output;
use deltalock_etcd::{Etcd, Options};
use std::time::Duration;

const VARIABLE: &str = "DELTALOCK_ETCD";

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct EtcdArg {
    /// Reach across hosts, through the etcd cluster at these URLs [default: $DELTALOCK_ETCD]
    ///
    /// Certificates and a login come from etcdctl's variables: ETCDCTL_CACERT, ETCDCTL_CERT,
    /// ETCDCTL_KEY, ETCDCTL_USER and ETCDCTL_PASSWORD.
    // Not through clap's `env`, which would print the variable's value in the help.
    #[arg(long, value_name = "URL[,URL...]")]
    etcd: Option<String>,
}

impl EtcdArg {
    /// The cluster, if one is named. It sends nothing and starts no thread.
    pub fn open(&self, lease: Option<Duration>) -> Result<Option<Etcd>, Failure> {
        let Some(endpoints) = self.endpoints() else { return Ok(None) };
        let options = lease.into_iter().fold(Options::from_env()?, Options::lease);
        Ok(Some(options.open(&endpoints)?.reporting(|reason| output::warn(reason))))
    }

    /// Fails if a cluster is named, since `what` would then hold on this host alone.
    pub fn refuse(&self, what: &str, why: &str) -> Result<(), Failure> {
        let remedy = match self.endpoints() {
            None => return Ok(()),
            Some(_) if self.etcd.is_some() => "leave out --etcd".into(),
            Some(_) => format!("unset {VARIABLE}"),
        };
        Err(Failure::usage(format_args!(
            "{what} cannot work across hosts, because {why}; do without it, or {remedy} to lock on \
             this host alone"
        )))
    }

    /// An empty variable counts as unset. An empty flag does not, since a script's mistake would
    /// then give a local lock.
    fn endpoints(&self) -> Option<String> {
        let variable = || std::env::var_os(VARIABLE).filter(|value| !value.is_empty());
        self.etcd.clone().or_else(|| Some(variable()?.to_string_lossy().into_owned()))
    }
}
