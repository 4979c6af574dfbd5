//! A round trip of 64 bytes between two processes, each on a core of its own: through two of deltalock's
//! queues, and through two of iceoryx2's publish-subscribe services.
//!
//! deltalock's ends block as any program's would. iceoryx2's poll, which is its fastest way.

use iceoryx2::prelude::*;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use std::error::Error;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

type Result<T> = std::result::Result<T, Box<dyn Error>>;
type Payload = [u8; 64];

const ROUNDS: usize = 7;
const WARM_UP: u32 = 20_000;
const TRIPS: u32 = 300_000;

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    if let [contender, side, folder] = &arguments[..] {
        return run_end(contender, side.parse()?, Path::new(folder));
    }
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([measure("deltalock")?, measure("iceoryx2")?]);
    }
    let median = |figure: fn(&[f64; 2]) -> f64| {
        let mut figures: Vec<_> = rounds.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        figures[ROUNDS / 2]
    };
    let (ours, theirs, ratio) =
        (median(|it| it[0]), median(|it| it[1]), median(|it| it[1] / it[0]));
    println!(
        "A round trip: deltalock {ours:.0} ns, iceoryx2 {theirs:.0} ns; {ratio:.2}× (must reach 1×)"
    );
    Ok(())
}

/// Starts both ends, and returns the nanoseconds that the first reports.
fn measure(contender: &str) -> Result<f64> {
    let folder = format!("/dev/shm/deltalock-round-trip-{}", std::process::id());
    std::fs::create_dir(&folder)?;
    let end = |side| -> Result<_> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([contender, side, &folder]);
        Ok(command)
    };
    let mut echo = end("1")?.spawn()?;
    let output = end("0")?.output();
    if !output.as_ref().is_ok_and(|output| output.status.success()) {
        echo.kill()?;
    }
    echo.wait()?;
    std::fs::remove_dir_all(&folder)?;
    Ok(String::from_utf8(output?.stdout)?.trim().parse()?)
}

fn run_end(contender: &str, side: usize, folder: &Path) -> Result<()> {
    pin(side)?;
    let [own, other] = [side, 1 - side].map(|side| format!("{}/to-{side}", folder.display()));
    if contender == "deltalock" {
        let segment = deltalock::Segment::open(folder.join("segment"))?;
        let (inbox, outbox) = (segment.queue(&own, 10, 64)?, segment.queue(&other, 10, 64)?);
        let receive = || {
            let message = inbox.receive()?;
            let payload = Payload::try_from(&*message)?;
            message.done();
            Ok(payload)
        };
        return bounce(side, |payload| Ok(outbox.send(&payload)?), receive);
    }
    set_log_level(LogLevel::Error);
    let node = NodeBuilder::new().create::<ipc::Service>()?;
    let open = |name: &str| -> Result<_> {
        Ok(node
            .service_builder(&name.try_into()?)
            .publish_subscribe::<Payload>()
            .open_or_create()?)
    };
    let (inbox, outbox) = (open(&own)?, open(&other)?);
    let (subscriber, publisher) =
        (inbox.subscriber_builder().create()?, outbox.publisher_builder().create()?);
    // What is published before the other end has subscribed would be lost.
    while outbox.dynamic_config().number_of_subscribers() == 0 {
        std::hint::spin_loop();
    }
    let receive = || {
        loop {
            if let Some(sample) = subscriber.receive()? {
                return Ok(*sample);
            }
        }
    };
    bounce(side, |payload| Ok(publisher.send_copy(payload).map(drop)?), receive)
}

/// Side 0 sends and prints the time of a trip. Side 1 sends back what it gets.
fn bounce(
    side: usize,
    send: impl Fn(Payload) -> Result<()>,
    receive: impl Fn() -> Result<Payload>,
) -> Result<()> {
    let mut start = Instant::now();
    for trip in 0..WARM_UP + TRIPS {
        if trip == WARM_UP {
            start = Instant::now();
        }
        if side == 0 {
            send([trip as u8; 64])?;
            assert_eq!(receive()?, [trip as u8; 64]);
        } else {
            send(receive()?)?;
        }
    }
    if side == 0 {
        println!("{}", start.elapsed().as_nanos() as f64 / f64::from(TRIPS));
    }
    Ok(())
}

/// Keeps this process on the `index`th of the cores that it may use.
fn pin(index: usize) -> Result<()> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
    let mut one = CpuSet::new();
    one.set(cores.nth(index).ok_or("this needs two cores")?)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &one)?)
}
