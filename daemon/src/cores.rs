//! Lists of cores, as `--cpus` takes them.

use crate::failure::Failure;
use deltalock::internal::{affinity, set_affinity};
use nix::errno::Errno;
use nix::sched::CpuSet;
use nix::unistd::Pid;
use std::collections::BTreeSet;
use std::{fmt, str::FromStr};

/// The id by which the scheduler's system calls mean the calling thread.
pub const THIS_THREAD: Pid = Pid::from_raw(0);

/// Distinct cores in rising order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cores(pub Vec<usize>);

impl Cores {
    /// These cores if they all exist, or with an empty list all that this process may use.
    pub fn or_all(&self) -> Result<Self, Failure> {
        let own = affinity(THIS_THREAD).map_err(Failure::os("read this process's affinity"))?;
        if self.0.is_empty() {
            return Ok(Self(own));
        }
        // An isolated core is missing from the affinity that this process inherited, and is usable all
        // the same. So the only test is to try to move there.
        let unusable = |&&core: &&usize| set_affinity(THIS_THREAD, &[core]) == Err(Errno::EINVAL);
        let missing = self.0.iter().filter(|core| !own.contains(core)).find(unusable);
        let _ = set_affinity(THIS_THREAD, &own);
        match missing {
            None => Ok(self.clone()),
            Some(core) => Err(Failure::usage(format_args!(
                "core {core} does not exist, is offline or is outside this process's cpuset; \
                 correct --cpus (this process runs on {})",
                Self(own)
            ))),
        }
    }
}

impl FromStr for Cores {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let core = |text: &str| text.parse::<usize>().ok().filter(|&core| core < CpuSet::count());
        let mut cores = BTreeSet::new();
        for part in text.split([',', ' ']).filter(|part| !part.is_empty()) {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            match (core(first), core(last)) {
                (Some(first), Some(last)) if first <= last => cores.extend(first..=last),
                _ => {
                    let limit = CpuSet::count();
                    return Err(format!("give cores below {limit} and ranges, such as 1 or 2-3,6"));
                }
            }
        }
        Ok(Self(cores.into_iter().collect()))
    }
}

impl fmt::Display for Cores {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = self.0.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        f.write_str(&runs.collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::Cores;

    #[test]
    fn lists_are_sorted_merged_and_checked() {
        assert_eq!("6,2-3 3,4".parse(), Ok(Cores(vec![2, 3, 4, 6])));
        assert_eq!(Cores(vec![0, 2, 3, 4, 6]).to_string(), "0,2-4,6");
        assert_eq!("".parse(), Ok(Cores::default()));
        for text in ["a", "-1", "3-2", "1-", "0-99999999999", "1.5"] {
            assert!(text.parse::<Cores>().is_err(), "{text}");
        }
    }
}
