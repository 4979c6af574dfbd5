//! The timed register, and the test-and-set bits on it.

use deltalock_model::Timing::{Honoured, Violated};
use deltalock_model::algorithms::machine::{Kernel, Machine, Span};
use deltalock_model::algorithms::papers::timed::Epoch;
use deltalock_model::algorithms::{papers::test_and_set, papers::timed};
use deltalock_model::specs::{NoLateWrite, OneWinner};
use deltalock_model::{Mark, Replay, Scenario};

/// Calls `rounds` times, and resets after each win but in the last round.
pub fn contender(known: bool, rounds: usize) -> impl Fn(&Replay<'_>) + Clone {
    move |m| {
        let y = &m.registers().y;
        (1..=rounds).fold(1, |estimate, round| {
            m.part(|| {
                m.mark(Mark::Propose(0));
                let (won, estimate) = match known {
                    true => (test_and_set::known(m, y), estimate),
                    false => test_and_set::unknown(m, y, m.data(), estimate),
                };
                m.mark(if won { Mark::Won } else { Mark::Lost });
                if won && round < rounds {
                    m.rest();
                    m.mark(Mark::Leave { orderly: true });
                    test_and_set::reset(m, y);
                    m.mark(Mark::Idle);
                }
                m.rest();
                estimate
            })
        });
    }
}

#[test]
fn there_is_one_winner_between_resets() {
    for (known, name) in [(true, "test-and-set"), (false, "unknown-delta test-and-set")] {
        for timing in [Honoured, Violated] {
            let two = Scenario::new(name).processes(2, contender(known, 2));
            two.timing(timing).crashes(1).holds(OneWinner::default());
        }
        let three = Scenario::new(name).processes(2, contender(known, 1));
        let three = three.process(contender(known, if known { 2 } else { 1 }));
        three.crashes(1).holds(OneWinner::default());
    }
}

#[test]
fn a_winner_that_calls_again_loses() {
    let twice = |m: &Replay<'_>| (0..2).for_each(|_| contender(true, 1)(m));
    Scenario::new("test-and-set, no reset").processes(2, twice).holds(OneWinner::default());
}

/// Two users of the public register that read, write and delay, twice each, whatever the register holds.
pub fn register_users() -> Scenario {
    let user = |m: &Replay<'_>| {
        let y = &m.registers().y;
        for _ in 0..2 {
            m.part(|| {
                let reading = timed::read(m, y, Span::Nanos(1));
                m.mark(Mark::Read);
                if Epoch::LONG.write(m, y, reading, m.me().0) {
                    m.mark(Mark::Wrote);
                }
            });
            m.delay(Span::Nanos(1));
            m.part(|| _ = Epoch::LONG.settle(m, y));
            m.mark(Mark::Delayed);
        }
    };
    Scenario::new("timed register").processes(2, user)
}

#[test]
fn a_write_lands_before_a_delay_ends_or_never() {
    register_users().crashes(1).holds(NoLateWrite::default());
}
