//! The segment and the objects of a run.

use super::turns::Turns;
use super::{CANDIDATES, Plan, mail};
use crate::failure::{Failure, code};
use crate::output;
use crate::sys::memory;
use deltalock::internal::{DELTA_RANGE_NS, Inspector, ObjectInfo};
use deltalock::{Election, Lock, Queue, Segment};
use deltalock_layout::{Geometry, Id, Registers, State, View, read_bytes};
use std::fs::{self, File};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub fn lock_name(run: &str) -> String {
    format!("{run}/lock")
}

pub fn election_name(run: &str) -> String {
    format!("{run}/election")
}

pub fn queue_name(run: &str) -> String {
    format!("{run}/queue")
}

/// Removes what a run made when it is dropped: a scratch segment, or its objects in the user's.
struct Cleanup {
    segment: Segment,
    run: String,
    scratch: bool,
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        if self.scratch {
            let _ = fs::remove_file(self.segment.path());
        } else {
            let _ = self.segment.remove(&lock_name(&self.run));
            let _ = self.segment.remove(&election_name(&self.run));
            let _ = self.segment.remove(&queue_name(&self.run));
            for name in Turns::names(&self.run) {
                let _ = self.segment.remove(&name);
            }
        }
    }
}

pub struct Objects {
    /// The segment, as `--segment` takes it.
    pub segment: String,
    /// The Δ that the lock uses.
    pub delta: Duration,
    inspector: Inspector,
    view: View<'static>,
    registers: &'static Registers,
    /// They keep the objects from being reclaimed, and are closed before they are removed.
    _open: (Lock, Election, Turns, Queue),
    cleanup: Cleanup,
}

impl Objects {
    pub fn new(plan: &Plan, segment: Option<&str>) -> Result<Self, Failure> {
        let run = format!("stress-{:08x}", fastrand::u32(..));
        let scratch = segment.is_none();
        let name = segment.unwrap_or(&run).to_owned();
        let mut options = Segment::options().resident(false);
        if scratch {
            // Far fewer slots than there will be workers, so those of the dead must be reused.
            options = options.threads(2 * (plan.processes + 4 * CANDIDATES) + 2);
            options = options.objects(8).data_bytes(32 << 10);
        }
        let cleanup = Cleanup { segment: options.open(&name)?, run, scratch };
        let Cleanup { segment, run, .. } = &cleanup;

        let (inspector, _) = Inspector::open_or_create(&name, &options)?;
        let delta = choose_delta(plan, scratch, &inspector)?;
        let lock = segment.lock_with(&lock_name(run), plan.algorithm.with_delta(delta))?;
        let election = segment.election(&election_name(run))?;

        let path = segment.path();
        let file = File::options().read(true).write(true).open(path);
        let words = file.and_then(|file| memory::map(&file));
        let words = words.map_err(Failure::os(format_args!("map {path:?}")))?;
        let view = Geometry::new(inspector.snapshot()?.capacity)
            .and_then(|geometry| View::new(words, &geometry))
            .ok_or_else(|| changed(path))?;
        let wanted = lock_name(run).into_bytes();
        let object = view.objects.iter().find(|object| {
            State(object.state.load(Relaxed)).is_live()
                && read_bytes(&object.name, object.name_len.load(Relaxed)) == wanted
        });
        let registers = &object.ok_or_else(|| changed(path))?.registers;
        let _open =
            (lock, election, Turns::open(segment, run)?, mail::open(segment, &queue_name(run))?);
        Ok(Self { segment: name, delta, inspector, view, registers, _open, cleanup })
    }

    /// What the objects' names start with.
    pub fn run(&self) -> &str {
        &self.cleanup.run
    }

    pub fn path(&self) -> &Path {
        self.cleanup.segment.path()
    }

    /// The lock's own counters.
    pub fn lock_info(&self) -> Result<ObjectInfo, Failure> {
        let name = lock_name(self.run());
        let mut all = self.inspector.snapshot()?.objects.into_iter();
        all.find(|object| object.name == name).ok_or_else(|| changed(self.path()))
    }

    /// The process of the default lock's resident, dead or alive.
    pub fn resident(&self) -> Option<u32> {
        self.process_of(self.registers.x.load(Relaxed))
    }

    /// Whether the default lock's resident has been asked to leave, and has not yet. No register
    /// names a revoker: every contender is one for as long as this lasts.
    pub fn is_revoking(&self) -> bool {
        self.registers.x.load(Relaxed) & Registers::REVOKING != 0
    }

    /// Relaxed, as above: these looks only aim kills and name them, and take no part in a check.
    fn process_of(&self, register: u64) -> Option<u32> {
        let id = Id::of(register);
        let slot = self.view.slot(id.slot());
        let process = self.view.processes.get(slot.process.load(Relaxed) as usize)?;
        (id != Id::NONE && slot.id.load(Relaxed) == id.0).then(|| process.pid.load(Relaxed) as u32)
    }
}

/// A safe algorithm takes Δ from the segment, which is only ours to change if it is a scratch one.
fn choose_delta(plan: &Plan, scratch: bool, inspector: &Inspector) -> Result<Duration, Failure> {
    let Some(asked) = plan.delta else { return Ok(inspector.snapshot()?.delta) };
    if plan.algorithm.assumes_delta() {
        return Ok(asked);
    }
    let [least, most] = <[u64; 2]>::from(DELTA_RANGE_NS).map(Duration::from_nanos);
    let reason = if scratch {
        inspector.publish(Some(asked.clamp(least, most)), &[])?;
        format!("a segment's Δ is {least:?} to {most:?}")
    } else {
        "the segment's Δ is shared with its other users; leave out --segment to choose one".into()
    };
    let delta = inspector.snapshot()?.delta;
    if delta != asked {
        output::warn(format_args!("using a Δ of {delta:?}, not {asked:?}: {reason}"));
    }
    Ok(delta)
}

fn changed(path: &Path) -> Failure {
    let remedy = "leave it alone while the test runs";
    Failure::new(code::DATA, format_args!("{path:?} was replaced or overwritten; {remedy}"))
}
