//! A value of two words, which its writers always make equal.

use deltalock_model::Fault::{DroppedWake, OneCopy};
use deltalock_model::Wait::Forever;
use deltalock_model::algorithms::machine::Machine;
use deltalock_model::algorithms::signal::value::{self, Value};
use deltalock_model::programs::Then::Release;
use deltalock_model::programs::{RESIDENT, acquire, release};
use deltalock_model::specs::Exclusion;
use deltalock_model::{Mark, Replay, Scenario, Start};

fn words(m: &Replay<'_>) -> Value<'static> {
    Value { version: &m.data()[0], copies: [&m.data()[1..3], &m.data()[3..5]] }
}

/// The version, which each update also writes into both words.
fn read(m: &Replay<'_>) -> u64 {
    m.repeat(|| {
        let mut bytes = [0; 16];
        let version = words(m).try_read(m, &mut bytes)?;
        if bytes != [version.to_ne_bytes(); 2].as_flattened() {
            m.mark(Mark::Failed("a mixture is read, or an update is lost"));
        }
        Some(version)
    })
}

fn writer(updates: usize) -> impl Fn(&Replay<'_>) + Clone {
    move |m| {
        for _ in 0..updates {
            m.part(|| {
                let held = acquire(m, RESIDENT, Forever).unwrap();
                m.part(|| words(m).write(m, [(read(m) + 1).to_ne_bytes(); 2].as_flattened()));
                release(m, RESIDENT, held, Release);
                value::announce(m);
            });
        }
    }
}

fn reader(m: &Replay<'_>) {
    if read(m) > read(m) {
        m.mark(Mark::Failed("a reader goes back to an older value"));
    }
}

fn writer_and_reader() -> Scenario {
    Scenario::new("writer and reader").process(writer(3)).process(reader)
}

/// The reader must finish although the writer is dead, or stopped for good, at any step.
#[test]
fn a_reader_gets_a_whole_value_and_never_waits() {
    writer_and_reader().crashes(1).hangs(1).holds(Exclusion::lock());
    writer_and_reader().fault(OneCopy).fails(Exclusion::lock(), "a mixture");
}

#[test]
fn an_update_happens_entirely_or_not_at_all() {
    let scenario = || {
        Scenario::new("two writers and a reader")
            .processes(2, writer(1))
            .process_from(Start::Last, reader)
            .crashes(1)
    };
    scenario().holds(Exclusion::lock());
    scenario().fault(OneCopy).fails(Exclusion::lock(), "a mixture");
}

fn writer_and_waiter() -> Scenario {
    let waiter = |m: &Replay<'_>| {
        m.repeat(|| {
            let version = read(m);
            (version == 2 || !m.operation(Forever, || words(m).wait(m, version))).then_some(())
        });
    };
    Scenario::new("writer and waiter").process(writer(2)).process(waiter)
}

#[test]
fn a_waiter_hears_of_the_last_update() {
    writer_and_waiter().restless().holds(Exclusion::lock());
    writer_and_waiter().fault(DroppedWake).fails(Exclusion::lock(), "dead end");
}
