//! Raynal and Taubenfeld's test-and-set on one timed register.
//!
//! Unlike their figures, a call wins only if that very call wrote. Otherwise a winner that called
//! again before a reset would win twice.

use super::timed::{self, EMPTY};
use crate::algorithms::machine::{Machine, Span};
use deltalock_layout::Word;
use std::ops::ControlFlow::{Break, Continue};

/// Figure 5, for a known Δ. True for the winner.
pub fn known(m: &impl Machine, y: &Word) -> bool {
    let i = m.me().0;
    m.repeat(|| {
        let reading = timed::read(m, y, Span::Delta);
        if reading.value() != EMPTY {
            return Some(false);
        }
        if !timed::write(m, y, reading, i) {
            return None;
        }
        timed::delay(m, y, Span::Delta);
        // Empty means that another wrote later, won and has reset: the loop goes round again.
        Some(timed::peek(m, y)).filter(|&winner| winner != EMPTY).map(|winner| winner == i)
    })
}

/// Figure 6, for an unknown Δ. `delays` is the paper's `DELAY`, and `estimate` its `d`, which is
/// returned for the next call beside the result.
pub fn unknown(m: &impl Machine, y: &Word, delays: &[Word], estimate: u64) -> (bool, u64) {
    let i = m.me().0;
    let own = &delays[m.me().slot()];
    let (won, d) = m.iterate(estimate, |d| {
        m.store_fenced(own, d);
        let reading = timed::read(m, y, Span::Estimate(d));
        if reading.value() != EMPTY {
            return Break((false, d));
        }
        if !timed::write(m, y, reading, i) {
            return Continue(d.saturating_add(1));
        }
        m.part(|| timed::delay(m, y, longest(m, delays)));
        match timed::peek(m, y) {
            EMPTY => Continue(d),
            winner => Break((winner == i, d)),
        }
    });
    m.store(own, 1);
    (won, d.div_ceil(2))
}

/// `max(DELAY[1..n])`.
pub fn longest(m: &impl Machine, delays: &[Word]) -> Span {
    Span::Estimate(m.used_slots().map(|k| m.load(&delays[k])).fold(1, u64::max))
}

/// `reset`.
#[inline(always)]
pub fn reset(m: &impl Machine, y: &Word) {
    timed::overwrite(m, y, EMPTY);
}
