fn main() -> deltalock::Result<()> {
    let segment = deltalock::Segment::open_default()?; // or Segment::open("app")

    let lock = segment.lock("jobs")?;
    let guard = lock.acquire()?; // released on drop, or by this thread's death
    if guard.owner_died() {
        println!("the last holder died inside: check its work");
    }
    println!("working under fencing token {}", guard.token());

    let hits = segment.mutex::<u64>("hits")?; // plain data, kept in the segment
    *hits.acquire_or_repair(|hits| *hits = 0)? += 1;

    let leadership = segment.election("scheduler")?.campaign(b"10.0.0.1:80")?;
    println!("leading in term {}", leadership.term());
    Ok(())
}
