// Raynal and Taubenfeld's basic pattern: all who run it print the same pid.

fn main() -> deltalock::Result<()> {
    let segment = deltalock::Segment::open_default()?;
    let y = segment.timed_register("demo/y")?;
    let mut delta = segment.delta();

    loop {
        let reading = y.read(delta)?;
        if reading.value().is_some() {
            break;
        }
        if !reading.write(Some(std::process::id()))? {
            delta *= 2; // too slow: any Δ is safe, so allow more
        }
    }
    y.delay(delta)?;
    println!("decided on {:?}", y.get()?);
    Ok(())
}
