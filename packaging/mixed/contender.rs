//! A Rust contender: see referee.py.

use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

/// In one write, so that lines cannot mix.
fn say(line: String) -> std::io::Result<()> {
    std::io::stdout().write_all(line.as_bytes())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<String> = std::env::args().collect();
    let (me, lock) = (&args[1], deltalock::Segment::open_default()?.lock(&args[2])?);
    for left in (0..args[3].parse::<u32>()?).rev() {
        let guard = lock.acquire()?;
        say(format!("in {me} {} {}\n", guard.token(), u8::from(guard.owner_died())))?;
        if left == 0 {
            say(format!("stall {me}\n"))?;
            sleep(Duration::from_secs(300));
        }
        sleep(Duration::from_micros(100));
        say(format!("out {me}\n"))?;
    }
    Ok(())
}
