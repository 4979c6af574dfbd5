// Lead under a lease, and watch the office as any other process could.

use std::time::Duration;

fn main() -> deltalock::Result<()> {
    let election = deltalock::Segment::open_default()?.election("demo/scheduler")?;
    let mut changes = election.observe();

    let leadership = election.with_lease(Duration::from_secs(10))?.campaign(b"starting")?;
    for phase in ["warming up", "serving"] {
        leadership.renew()?; // Error::Deposed if this process hung for ten seconds
        leadership.proclaim(phase.as_bytes())?;
        if let Some(leader) = changes.next().transpose()?.flatten() {
            println!("term {}: {}", leader.term, leader.value.escape_ascii());
        }
    }
    Ok(())
}
