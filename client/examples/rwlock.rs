// Many readers, or one writer.

fn main() -> deltalock::Result<()> {
    let cache = deltalock::Segment::open_default()?.rwlock("demo/cache")?;

    let reading = cache.read()?;
    let needs_rebuild = reading.owner_died(); // a writer died half-way
    drop(reading);

    let writing = cache.write()?;
    println!("writing under token {}; rebuilding: {needs_rebuild}", writing.token());
    Ok(())
}
