//! A program that is compiled against every release, and so uses only the public API of 0.1.0.

pub mod board;
mod objects;

use board::{Board, Contender, READING, ROUNDS, now};
use deltalock::{Error, Result, Segment};
use objects::{Entry, Visit};
use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::Duration;

/// More entries than it takes to become the resident.
const BURST: u64 = 40_000;

/// The arguments are the segment, the contender's number, its task and the kind of object.
pub fn run(arguments: &[String]) -> Result<()> {
    let [path, number, task, kind] = arguments else { panic!("{arguments:?}") };
    if task == "be-refused" {
        let outcome = Segment::open(path);
        assert!(matches!(outcome, Err(Error::Replaced { .. })), "{outcome:?}");
        return Ok(());
    }
    let (segment, board) = (Segment::open(path)?, Board::beside(path));
    let number: usize = number.parse().unwrap();
    let me = &board.contenders[number];
    if task == "agree" {
        return agree(&segment, board, number);
    }
    if task == "crowd-out" {
        return crowd_out(&segment);
    }
    let visit = objects::open(&segment, kind, number % 2)?;
    match task.as_str() {
        "contend" => contend(&visit, board, me),
        "hold" => hold(&visit, me),
        "reside" => (0..BURST).try_for_each(|_| visit(&mut |_| ())).and_then(|()| hold(&visit, me)),
        _ => panic!("there is no task {task:?}"),
    }
}

/// Does all that it can to objects of kinds that are newer than version 0.1.0.
fn crowd_out(segment: &Segment) -> Result<()> {
    for name in ["value", "condvar", "queue", "event", "barrier"] {
        assert!(segment.lock(name).is_err() && segment.mutex::<u64>(name).is_err(), "{name}");
    }
    assert!(segment.remove("condvar").is_err(), "it is in use");
    (0..100).try_for_each(|n| segment.mutex::<u64>(&format!("filler-{n}")).map(drop)).unwrap_err();
    Ok(())
}

fn nap() {
    sleep(Duration::from_micros(200));
}

fn stay_if_asked(me: &Contender) {
    if me.stay.compare_exchange(1, 2, SeqCst, SeqCst).is_ok() {
        while me.stay.load(SeqCst) == 2 {
            nap();
        }
    }
}

/// Enters once, and then lives on, so that it is not its death that wakes a waiter.
fn hold(visit: &Visit, me: &Contender) -> Result<()> {
    me.asked_at.store(now(), SeqCst);
    visit(&mut |entry| {
        me.deaths_seen.store(entry.report.is_some_and(|(_, died)| died).into(), SeqCst);
        me.entered_at.store(now(), SeqCst);
        stay_if_asked(me);
        me.left_at.store(now(), SeqCst);
    })?;
    loop {
        std::thread::park();
    }
}

/// Enters again and again, in bursts with pauses between, so that residents come and go.
fn contend(visit: &Visit, board: &Board, me: &Contender) -> Result<()> {
    for turn in u64::from(std::process::id()).. {
        let end = now() + [50_000, 500_000, 15_000_000][turn as usize % 3];
        while now() < end {
            visit(&mut |entry| {
                witness(board, me, &entry);
                if me.entries.fetch_add(1, SeqCst).is_multiple_of(1024) {
                    nap();
                }
                stay_if_asked(me);
                me.inside.store(0, SeqCst);
            })?;
        }
        sleep(Duration::from_millis(turn % 7 * 5));
    }
    Ok(())
}

/// Checks that nobody alive is in the way and that tokens rise, and counts reports of death.
fn witness(board: &Board, me: &Contender, entry: &Entry) {
    me.inside.store(entry.place, SeqCst);
    let reading = entry.place == READING;
    for other in board.contenders.iter().filter(|&other| !std::ptr::eq(other, me)) {
        let place = other.inside.load(SeqCst);
        let shares =
            if reading || place == READING { place == entry.place } else { place != entry.place };
        // The test clears `inside` before `doomed`, so the second look tells a dead holder from a live one.
        let gone = || other.doomed.load(SeqCst) != 0 || other.inside.load(SeqCst) != place;
        assert!(place == 0 || shares || gone(), "there are two holders");
    }
    let Some((token, died)) = entry.report else { return };
    if !reading {
        me.deaths_seen.fetch_add(died.into(), SeqCst);
        let last = board.tokens[entry.place as usize - 1].swap(token, SeqCst);
        assert!(token > last, "token {token} came after {last}");
    }
}

/// Goes through the rounds in step with the other contender. `entries` counts the rounds begun.
fn agree(segment: &Segment, board: &Board, number: usize) -> Result<()> {
    let (me, other) = (&board.contenders[number], &board.contenders[1 - number]);
    loop {
        let round = me.entries.fetch_add(1, SeqCst);
        if round as usize >= ROUNDS {
            return Ok(());
        }
        while other.entries.load(SeqCst) <= round {
            std::thread::yield_now();
        }
        let outcomes = objects::decide(segment, round as usize, number as u8 + 1)?;
        for (first, outcome) in board.decisions[round as usize].iter().zip(outcomes) {
            let Some(outcome) = outcome.map(u64::from) else { continue };
            let earlier = first.swap(outcome, SeqCst);
            assert!(earlier == 0 || earlier == outcome, "round {round} has two outcomes");
        }
    }
}
