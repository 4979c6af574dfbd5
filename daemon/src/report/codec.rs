//! The bytes of a [`Report`]: a checksum, a version, and tagged sections of little-endian numbers.
//!
//! A later release may add sections, and words at the end of a section, without a new version: a
//! reader skips what it does not know and takes what is missing as zero.

use super::contents::{Calibration, GrantedThread, Report};
use super::moment::{Moment, nanos};
use std::time::Duration;

/// The size of the segment's report area.
const ROOM: usize = 960;
const VERSION: u16 = 1;
const CHECKSUM: usize = 8;
const SECTION_HEAD: usize = 4;
const GRANT: usize = 12;
const LONGEST_REASON: usize = 320;
/// As in a `cpu_set_t`.
const MOST_CORES: usize = 1024;

mod tag {
    pub const END: u16 = 0;
    pub const DAEMON: u16 = 1;
    pub const CALIBRATION: u16 = 2;
    pub const PROBED_CORES: u16 = 3;
    pub const DEGRADED: u16 = 4;
    pub const GRANTABLE_CORES: u16 = 5;
    pub const GRANTS: u16 = 6;
}

const STOPPED_CLEANLY: u64 = 1;
const REALTIME: u64 = 2;
const MEMORY_LOCKED: u64 = 4;

/// Why a report area gave no report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    /// No daemon has written it.
    Blank,
    /// It was read during a write, or holds garbage.
    Corrupt,
    /// A later release wrote it, in this version.
    Newer(u16),
}

impl Report {
    /// The whole report area.
    pub fn encode(&self) -> Vec<u8> {
        let (scheduling, pinning) = (&self.scheduling, &self.pinning);
        let mut area = [[0; CHECKSUM].as_slice(), &VERSION.to_le_bytes()].concat();
        put(&mut area, tag::DAEMON, &self.daemon_words());
        if let Some(calibration) = &self.calibration {
            put(&mut area, tag::CALIBRATION, &calibration.words());
            put(&mut area, tag::PROBED_CORES, &bitmap(&calibration.cores));
        }
        if let Some(reason) = &scheduling.degraded {
            let end = (0..=LONGEST_REASON).rfind(|&end| reason.is_char_boundary(end));
            put(&mut area, tag::DEGRADED, &reason.as_bytes()[..end.unwrap_or(0)]);
        }
        put(&mut area, tag::GRANTABLE_CORES, &bitmap(&pinning.cores));
        let listed = pinning.grants.iter().take((ROOM - area.len() - SECTION_HEAD) / GRANT);
        put(&mut area, tag::GRANTS, &listed.flat_map(GrantedThread::bytes).collect::<Vec<_>>());
        area.resize(ROOM, 0);
        let sum = checksum(&area[CHECKSUM..]);
        area[..CHECKSUM].copy_from_slice(&sum);
        area
    }

    pub fn decode(area: &[u8]) -> Result<Self, Unreadable> {
        if area.iter().all(|&byte| byte == 0) {
            return Err(Unreadable::Blank);
        }
        let (sum, rest) = area.split_first_chunk().ok_or(Unreadable::Corrupt)?;
        if *sum != checksum(rest) {
            return Err(Unreadable::Corrupt);
        }
        match take_u16(rest) {
            Some((VERSION, sections)) => Self::from_sections(sections).ok_or(Unreadable::Corrupt),
            Some((version @ 2.., _)) => Err(Unreadable::Newer(version)),
            _ => Err(Unreadable::Corrupt),
        }
    }

    fn daemon_words(&self) -> Vec<u8> {
        let flags = (u64::from(self.stopped_cleanly) * STOPPED_CLEANLY)
            | (u64::from(self.scheduling.realtime) * REALTIME)
            | (u64::from(self.scheduling.memory_locked) * MEMORY_LOCKED);
        let grants = self.pinning.total_grants();
        join(&[
            &[self.pid.into(), self.pid_namespace, flags],
            &self.started.words(),
            &self.heartbeat.words(),
            &[nanos(self.heartbeat_interval), self.pinning.max_priority.into(), grants],
        ])
    }

    fn from_sections(mut rest: &[u8]) -> Option<Self> {
        let mut sections = [None; tag::GRANTS as usize + 1];
        while let Some((tag, after)) = take_u16(rest).filter(|&(tag, _)| tag != tag::END) {
            let (len, after) = take_u16(after)?;
            let (body, after) = after.split_at_checked(len.into())?;
            if let Some(known) = sections.get_mut(usize::from(tag)) {
                *known = Some(body);
            }
            rest = after;
        }
        let section = |tag: u16| sections[usize::from(tag)];

        let mut words = Words(section(tag::DAEMON)?);
        let mut report =
            Self { pid: words.next() as u32, pid_namespace: words.next(), ..Self::default() };
        let flags = words.next();
        report.stopped_cleanly = flags & STOPPED_CLEANLY != 0;
        report.started = words.moment();
        report.heartbeat = words.moment();
        report.heartbeat_interval = Duration::from_nanos(words.next());
        report.calibration = section(tag::CALIBRATION)
            .map(|body| Calibration::from_words(Words(body), cores(section(tag::PROBED_CORES))));

        let (scheduling, pinning) = (&mut report.scheduling, &mut report.pinning);
        scheduling.realtime = flags & REALTIME != 0;
        scheduling.memory_locked = flags & MEMORY_LOCKED != 0;
        scheduling.degraded =
            section(tag::DEGRADED).map(|text| String::from_utf8_lossy(text).into_owned());
        pinning.cores = cores(section(tag::GRANTABLE_CORES));
        pinning.max_priority = words.next() as u8;
        let (grants, _) = section(tag::GRANTS).unwrap_or_default().as_chunks();
        pinning.grants = grants.iter().map(GrantedThread::from_bytes).collect();
        pinning.unlisted_grants = words.next().saturating_sub(grants.len() as u64);
        Some(report)
    }
}

impl Calibration {
    fn words(&self) -> Vec<u8> {
        join(&[
            &[self.delta_ns],
            &self.measured.words(),
            &[nanos(self.interval), self.quantile.to_bits(), self.quantile_ns],
            &[self.margin.to_bits(), self.adaptation.to_bits()],
            &[self.recent_timed_writes, self.recent_timing_failures],
            &self.steps_ns,
            &[self.worst_stall_ns, self.samples],
        ])
    }

    fn from_words(mut words: Words<'_>, cores: Vec<usize>) -> Self {
        Self {
            delta_ns: words.next(),
            measured: words.moment(),
            interval: Duration::from_nanos(words.next()),
            quantile: words.float(),
            quantile_ns: words.next(),
            margin: words.float(),
            adaptation: words.float(),
            recent_timed_writes: words.next(),
            recent_timing_failures: words.next(),
            steps_ns: std::array::from_fn(|_| words.next()),
            worst_stall_ns: words.next(),
            samples: words.next(),
            cores,
        }
    }
}

impl GrantedThread {
    fn bytes(&self) -> impl Iterator<Item = u8> + use<> {
        let place = self.core.min(u16::MAX.into()) as u32 | u32::from(self.priority) << 16;
        [self.pid, self.tid, place].into_iter().flat_map(u32::to_le_bytes)
    }

    fn from_bytes(bytes: &[u8; GRANT]) -> Self {
        let [pid, tid, place] = [0, 1, 2].map(|i| u32::from_le_bytes(bytes.as_chunks().0[i]));
        Self { pid, tid, core: (place as u16).into(), priority: (place >> 16) as u8 }
    }
}

impl Moment {
    fn words(self) -> [u64; 3] {
        [self.unix_ns, self.monotonic_ns, self.clock]
    }
}

/// The words of a section, and then zeros.
struct Words<'a>(&'a [u8]);

impl Words<'_> {
    fn next(&mut self) -> u64 {
        let (word, rest) = self.0.split_first_chunk().unwrap_or((&[0; 8], &[]));
        self.0 = rest;
        u64::from_le_bytes(*word)
    }

    /// Within a range that prints in a few digits, whatever the bits.
    fn float(&mut self) -> f64 {
        Some(f64::from_bits(self.next())).filter(|x| (1e-9..1e9).contains(x)).unwrap_or(0.0)
    }

    fn moment(&mut self) -> Moment {
        Moment { unix_ns: self.next(), monotonic_ns: self.next(), clock: self.next() }
    }
}

fn join(words: &[&[u64]]) -> Vec<u8> {
    words.concat().into_iter().flat_map(u64::to_le_bytes).collect()
}

fn put(area: &mut Vec<u8>, tag: u16, body: &[u8]) {
    area.extend(tag.to_le_bytes());
    area.extend((body.len() as u16).to_le_bytes());
    area.extend(body);
}

fn take_u16(bytes: &[u8]) -> Option<(u16, &[u8])> {
    bytes.split_first_chunk().map(|(number, rest)| (u16::from_le_bytes(*number), rest))
}

fn bitmap(cores: &[usize]) -> Vec<u8> {
    let mut bitmap = Vec::new();
    for core in cores.iter().filter(|&&core| core < MOST_CORES) {
        bitmap.resize(bitmap.len().max(core / 8 + 1), 0);
        bitmap[core / 8] |= 1 << (core % 8);
    }
    bitmap
}

fn cores(bitmap: Option<&[u8]>) -> Vec<usize> {
    let bitmap = bitmap.unwrap_or_default();
    (0..MOST_CORES.min(bitmap.len() * 8))
        .filter(|core| bitmap[core / 8] >> (core % 8) & 1 != 0)
        .collect()
}

/// 64-bit FNV-1a, as elsewhere in the format.
fn checksum(bytes: &[u8]) -> [u8; CHECKSUM] {
    deltalock::internal::hash(bytes.iter().copied()).to_le_bytes()
}

#[cfg(test)]
mod tests;
