// Share four GPUs, and take a worker number.

fn main() -> deltalock::Result<()> {
    let segment = deltalock::Segment::open_default()?;
    let (gpus, workers) = (segment.semaphore("demo/gpus", 4)?, segment.renaming("demo/workers")?);

    let number = workers.acquire()?; // the smallest that is free
    let gpu = gpus.acquire()?; // waits while all four are taken
    println!("worker {} runs on GPU {}", number.index(), gpu.index());
    Ok(())
}
