// Every lock algorithm behind the same API.

use deltalock::{Algorithm, Segment};
use std::time::Duration;

fn main() -> deltalock::Result<()> {
    let segment = Segment::open_default()?;
    // The last two let two holders in if any step ever takes longer than this.
    let assume_delta = Duration::from_millis(1);
    for (name, algorithm) in [
        ("demo/resident", Algorithm::Resident),
        ("demo/timed", Algorithm::Timed),
        ("demo/lynch-shavit", Algorithm::LynchShavit),
        ("demo/lamport", Algorithm::Lamport),
        ("demo/fischer", Algorithm::Fischer { assume_delta }),
        ("demo/alur-taubenfeld", Algorithm::AlurTaubenfeld { assume_delta }),
    ] {
        let lock = segment.lock_with(name, algorithm)?;
        println!("{name}: token {}", lock.acquire()?.token());
    }
    Ok(())
}
