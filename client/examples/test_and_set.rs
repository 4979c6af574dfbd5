// Bits that exactly one caller wins.

fn main() -> deltalock::Result<()> {
    let segment = deltalock::Segment::open_default()?;

    for bit in [
        segment.test_and_set("demo/bit")?,
        segment.test_and_set_unknown_delta("demo/adaptive-bit")?,
    ] {
        if bit.test_and_set()? {
            println!("won; a second try wins: {}", bit.test_and_set()?);
            bit.reset()?;
        }
    }

    let pair = segment.pair_test_and_set("demo/pair")?;
    if let Some(mut side) = pair.side(0)? {
        println!("side 0 wins: {}", side.test_and_set());
    }
    Ok(())
}
