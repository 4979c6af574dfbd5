//! The everyday forms of `deltalock lock`, read without building the command tree, which would take
//! longer than locking does. Whatever else there is, errors included, is left to clap.

use super::Args;
use crate::args::{SegmentArg, parse_duration};
use crate::wrap::Manner;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

impl Args {
    /// `words` are the process's arguments, from the program's name on.
    pub fn parse_plain(words: &[OsString]) -> Option<(SegmentArg, Self)> {
        let mut segment = SegmentArg::default();
        let mut rest = words.get(1..)?;
        if let [flag, value, after @ ..] = rest
            && flag == "--segment"
        {
            (segment.flag, rest) = (Some(plain(value)?.to_owned()), after);
        }
        rest = rest.split_first().filter(|(command, _)| *command == "lock")?.1;

        let (mut manner, mut shared, mut exclusive) = (Manner::DEFAULT, false, false);
        while rest.first()?.as_bytes().starts_with(b"-") {
            let flag = rest.split_off_first()?.to_str()?;
            let mut value = || plain(rest.split_off_first()?);
            match flag {
                "-s" => (shared, exclusive) = (true, false),
                "-x" => (shared, exclusive) = (false, true),
                "-n" => manner.nonblock = true,
                "-o" => manner.close = true,
                "-w" => manner.timeout = Some(parse_duration(value()?).ok()?),
                "-E" => manner.conflict_exit_code = value()?.parse().ok()?,
                "--segment" => segment.flag = Some(value()?.to_owned()),
                _ => return None,
            }
        }
        let args = Self {
            shared,
            exclusive,
            manner,
            slots: None,
            algorithm: None,
            assume_delta: None,
            unlock: false,
            no_fork: false,
            words: rest.to_vec(),
        };
        Some((segment, args))
    }
}

/// A word that cannot be mistaken for a flag.
fn plain(word: &OsString) -> Option<&str> {
    word.to_str().filter(|word| !word.starts_with('-'))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::Cli;
    use clap::{CommandFactory, FromArgMatches};

    #[test]
    fn it_reads_what_clap_would() {
        let pieces = [
            "-s",
            "-x",
            "-n",
            "-o",
            "-w",
            "-w 1",
            "-w 2ms",
            "-E",
            "-E 7",
            "-E 256",
            "--segment a",
            "--segment",
            "--",
            "-c",
            "name",
            "lock",
            "help",
            "-",
            "",
            "-h",
        ];
        let (mut random, mut tree, mut read) = (fastrand::Rng::with_seed(1), Cli::command(), 0);
        for _ in 0..3000 {
            let mut line =
                vec![["deltalock lock", "deltalock --segment b lock"][random.usize(..2)]];
            line.extend((0..random.usize(..7)).map(|_| pieces[random.usize(..pieces.len())]));
            let words: Vec<OsString> = line.join(" ").split(' ').map(Into::into).collect();
            let Some((segment, args)) = Args::parse_plain(&words) else { continue };
            let all = tree.try_get_matches_from_mut(&words);
            let all = all.unwrap_or_else(|error| panic!("{words:?}: {error}"));
            let lock = all.subcommand_matches("lock").unwrap();
            assert_eq!(args, Args::from_arg_matches(lock).unwrap(), "{words:?}");
            assert_eq!(segment.flag, SegmentArg::from_arg_matches(&all).unwrap().flag, "{words:?}");
            read += 1;
        }
        assert!(read > 500, "only {read} were read");
    }
}
