//! `deltalock status`, `deltalock profile` and the daemon's HTTP endpoints, through the real binary.

mod ages;
mod damage;
mod deadlocks;
mod deaths;
mod forged;
mod growth;
mod history;
mod http;
mod metrics;
mod namespaces;
mod objects;
mod profile;
mod queues;
mod scraper;
mod screen;
mod signals;
mod support;
mod verdicts;
