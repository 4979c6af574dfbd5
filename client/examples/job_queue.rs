//! A bounded job queue that any of its users may be killed in.
//! `job_queue ID` puts jobs for ever, and `job_queue` takes them. Both print each job.

use deltalock::{Pod, Segment, Zeroable};

const ROOM: u64 = 8;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Queue {
    taken: u64,
    put: u64,
    /// Each is its producer's id and a number.
    jobs: [[u64; 2]; ROOM as usize],
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let segment = Segment::open_default()?;
    let (lock, changed) = (segment.lock("queue.lock")?, segment.condvar("queue.changed")?);
    let value = segment.value::<Queue>("queue")?;

    let producer: Option<u64> = std::env::args().nth(1).map(|id| id.parse()).transpose()?;
    let blocked_at = if producer.is_some() { ROOM } else { 0 };
    for number in 0.. {
        // A death leaves nothing to repair, since the value is always whole.
        let mut guard = lock.acquire()?;
        while value.get().map(|queue| queue.put - queue.taken)? == blocked_at {
            guard = changed.wait(guard)?;
        }
        // Notifying comes first, so that no death can leave a change untold.
        changed.notify_all()?;
        let job = value.update(|queue| {
            let count = if producer.is_some() { &mut queue.put } else { &mut queue.taken };
            let place = &mut queue.jobs[(*count % ROOM) as usize];
            *count += 1;
            if let Some(id) = producer {
                *place = [id, number];
            }
            *place
        })?;
        drop(guard);
        println!("{} {}", job[0], job[1]);
    }
    Ok(())
}
