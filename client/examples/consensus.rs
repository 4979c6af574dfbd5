// Run it several times: all runs print what the first one proposed.

use deltalock::{BinaryAlgorithm, Segment};

fn main() -> deltalock::Result<()> {
    let segment = Segment::open_default()?;
    let pid = std::process::id();

    let chosen = segment.consensus("demo/first")?.propose(format!("process {pid}").as_bytes())?;
    println!("the first was {}", chosen.escape_ascii());

    let even = segment
        .binary_consensus("demo/even", BinaryAlgorithm::Fast)?
        .propose(pid.is_multiple_of(2))?;
    println!("its pid was even: {even}");
    Ok(())
}
