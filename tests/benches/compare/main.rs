//! deltalock beside its peers, between separate processes and through the public API.
//!
//! `cargo bench -p deltalock-tests [-- [--rounds N] [--brief] [SECTION...]]` prints Markdown.

mod across;
mod command;
mod contenders;
mod everyday;
mod grid;
mod handover;
mod inversion;
mod posix;
mod queues;
mod rate;
mod report;
mod scaling;
mod signals;
mod throughput;
mod uncontended;
mod values;
mod visitors;
mod workers;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use report::Report;
use std::process::ExitCode;

type Section = (&'static str, fn(&mut Report));

const SECTIONS: [Section; 28] = [
    ("alone", uncontended::alone),
    ("counter", uncontended::with_a_counter),
    ("turns", uncontended::not_resident),
    ("bursts", uncontended::bursts),
    ("contended", throughput::contended),
    ("grid", grid::throughput),
    ("waits", throughput::waits),
    ("visitors", visitors::ordinary),
    ("fifo-visitors", visitors::real_time),
    ("inversion", inversion::priority_inversion),
    ("readers", throughput::readers),
    ("signals", signals::round_trips),
    ("values", values::reading),
    ("permits", everyday::permits),
    ("rwlock", everyday::readers_and_writers),
    ("forms", everyday::forms_alone),
    ("large", everyday::large_values),
    ("history", everyday::history),
    ("thousand", everyday::a_thousand),
    ("queue", queues::throughput),
    ("idle-receiver", queues::idle_receiver),
    ("kill", handover::after_kill),
    ("late-kill", handover::after_a_long_wait),
    ("command", command::whole_process),
    ("etcd", across::beside_etcdctl),
    ("scaling", scaling::growth),
    ("capacity", scaling::capacity),
    ("idle", scaling::idle_waiters),
];

fn main() -> ExitCode {
    let (mut rounds, mut brief, mut chosen) = (7, false, Vec::new());
    let mut arguments = std::env::args().skip(1).filter(|argument| argument != "--bench");
    while let Some(argument) = arguments.next() {
        let understood = match argument.as_str() {
            "--rounds" => {
                arguments.next().and_then(|n| n.parse().ok()).filter(|&n| n > 0).map(|n| rounds = n)
            }
            "--brief" => Some(()).inspect(|()| brief = true),
            name => SECTIONS
                .iter()
                .find(|section| section.0 == name)
                .map(|section| chosen.push(*section)),
        };
        if understood.is_none() {
            let sections = SECTIONS.map(|section| section.0).join(" ");
            eprintln!("cannot use {argument:?}; give --rounds N, --brief or any of: {sections}");
            return ExitCode::from(64);
        }
    }
    // Each worker costs this process a descriptor.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();

    let mut report = Report { rounds, brief, targets: Vec::new() };
    for (_, run) in if chosen.is_empty() { &SECTIONS[..] } else { &chosen } {
        run(&mut report);
    }
    report.print_targets();
    ExitCode::SUCCESS
}
