//! A program that is compiled against version 0.2.0 and this one, and uses their common public API.

use crate::contender::board;
use deltalock::{Result, Segment};

/// The value is a count in each of its words, so a torn one shows.
pub type Counts = [u64; 32];

/// The arguments are the segment and the task.
pub fn run(arguments: &[String]) -> Result<()> {
    let [path, task] = arguments else { panic!("{arguments:?}") };
    let segment = Segment::open(path)?;
    let (lock, condvar) = (segment.lock("lock")?, segment.condvar("condvar")?);
    let value = segment.value::<Counts>("value")?;
    let whole = |counts: &Counts| {
        assert_eq!(*counts, [counts[0]; 32], "the value is torn");
        counts[0]
    };
    let raise = || value.update(|counts| *counts = [whole(counts) + 1; 32]);

    match task.as_str() {
        "await-notification" => drop(condvar.wait(lock.acquire()?)?),
        "await-value" => _ = value.wait_until(|counts| whole(counts) > 0)?,
        "notify-one" => lock.acquire().and_then(|_guard| condvar.notify_one())?,
        "notify-all" => lock.acquire().and_then(|_guard| condvar.notify_all())?,
        "raise" => raise()?,
        "raise-often" => (0..2000).try_for_each(|_| raise())?,
        // Two of these take turns for ever. Whoever has the turn raises the count.
        "even-turns" | "odd-turns" => loop {
            let mut guard = lock.acquire()?;
            while whole(&value.get()?) % 2 != u64::from(task == "odd-turns") {
                guard = condvar.wait(guard)?;
            }
            // Notifying comes first, so that no death can leave a change untold.
            condvar.notify_one()?;
            raise()?;
        },
        _ => panic!("there is no task {task:?}"),
    }
    // It says when it finished, and lives on so that it is not its death that wakes a waiter.
    let finished = format!("{path}.finished-{}", std::process::id());
    std::os::unix::fs::symlink(board::now().to_string(), finished).unwrap();
    loop {
        std::thread::park();
    }
}
