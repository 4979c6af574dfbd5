//! `deltalock status` and the daemon's HTTP endpoints, through the real binary.

mod ages;
mod damage;
mod deadlocks;
mod forged;
mod http;
mod metrics;
mod namespaces;
mod objects;
mod scraper;
mod screen;
mod signals;
mod support;
mod verdicts;
