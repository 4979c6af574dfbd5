// Three workers start together at a barrier, and work until an event tells them to stop.
// They are threads here. Processes that open the same names behave in the same way.

use deltalock::Segment;
use std::time::Duration;

fn work(segment: &Segment) -> deltalock::Result<()> {
    let stop = segment.event("stop")?;
    let index = segment.barrier("start", 4)?.wait()?;
    while !stop.wait_timeout(Duration::from_millis(10))? {
        println!("party {index} is working");
    }
    Ok(())
}

fn main() -> deltalock::Result<()> {
    // Temporary objects go with their last user, so the next run finds the event clear.
    let segment = Segment::open_default()?.temporary();
    let (start, stop) = (segment.barrier("start", 4)?, segment.event("stop")?);
    std::thread::scope(|scope| {
        let workers = [(); 3].map(|()| scope.spawn(|| work(&segment)));
        start.wait()?;
        std::thread::sleep(Duration::from_millis(25));
        stop.set()?;
        workers.into_iter().try_for_each(|worker| worker.join().expect("no worker panics"))
    })
}
