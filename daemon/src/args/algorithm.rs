//! The values of `--algorithm`.

use clap::ValueEnum;
use deltalock::Algorithm;
use std::fmt;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum AlgorithmName {
    /// The fastest; safe under any scheduling, and nobody starves
    #[default]
    Resident,
    /// Raynal and Taubenfeld's mutex on a timed register; safe
    Timed,
    /// Lynch and Shavit's Algorithm 3; safe
    LynchShavit,
    /// Lamport's fast mutex; safe
    Lamport,
    /// Fischer's mutex; lets two in when Δ is missed
    Fischer,
    /// Alur and Taubenfeld's fast mutex; lets two in when Δ is missed
    AlurTaubenfeld,
}

impl AlgorithmName {
    /// Whether it is unsafe when Δ is missed.
    pub fn assumes_delta(self) -> bool {
        matches!(self, Self::Fischer | Self::AlurTaubenfeld)
    }

    /// The library's algorithm. Those that assume no Δ ignore `assume_delta`.
    pub fn with_delta(self, assume_delta: Duration) -> Algorithm {
        match self {
            Self::Resident => Algorithm::Resident,
            Self::Timed => Algorithm::Timed,
            Self::LynchShavit => Algorithm::LynchShavit,
            Self::Lamport => Algorithm::Lamport,
            Self::Fischer => Algorithm::Fischer { assume_delta },
            Self::AlurTaubenfeld => Algorithm::AlurTaubenfeld { assume_delta },
        }
    }
}

impl fmt::Display for AlgorithmName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}
