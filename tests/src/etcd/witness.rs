//! A file to which holders append a line again and again, so that the kernel puts them in order.

use crate::{Scratch, eventually};
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

/// A line is `TOKEN HOST PID`, so a shell can write one too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub token: u64,
    pub host: usize,
    pub pid: u32,
}

pub struct Witness {
    pub path: PathBuf,
    file: File,
}

impl Witness {
    pub fn new(scratch: &Scratch) -> Self {
        let path = scratch.file("witness");
        let file = File::options().create(true).append(true).open(&path).expect("a new file");
        Self { path, file }
    }

    pub fn record(&self, token: u64, host: usize) {
        let line = format!("{token} {host} {}\n", std::process::id());
        (&self.file).write_all(line.as_bytes()).expect("room for a line");
    }

    /// The holds so far. It panics if one was seen after the next began, or a token did not rise.
    #[track_caller]
    pub fn holds(&self) -> Vec<Sighting> {
        let text = fs::read_to_string(&self.path).expect("the file");
        let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let mut holds: Vec<_> = whole.map(|line| parse(line).expect("three numbers")).collect();
        holds.dedup();
        for pair in holds.windows(2) {
            assert!(pair[0].token < pair[1].token, "two holders, or a token that fell: {pair:?}");
        }
        holds
    }

    /// Waits for a hold with a greater token, and gives the latest.
    #[track_caller]
    pub fn after(&self, token: u64) -> Sighting {
        eventually("the next holder", || self.holds().pop().filter(|last| last.token > token))
    }
}

fn parse(line: &str) -> Option<Sighting> {
    let [token, host, pid] = line.split_whitespace().collect::<Vec<_>>()[..] else { return None };
    Some(Sighting { token: token.parse().ok()?, host: host.parse().ok()?, pid: pid.parse().ok()? })
}
