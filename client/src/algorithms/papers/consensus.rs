//! Raynal and Taubenfeld's consensus algorithms, and agreement on a byte string on top of them.
//!
//! All are wait-free once timed writes succeed, and safe when they do not. The fast forms take a
//! boolean `v` and keep its flags `X[false]` and `X[true]` in the registers `x` and `z`.

use super::test_and_set;
use super::timed::{self, EMPTY};
use crate::algorithms::machine::{Machine, Span, store_each};
use crate::algorithms::note;
use deltalock_layout::{Id, Registers, Word};
use std::ops::ControlFlow::{self, Break, Continue};

/// One round of `while Y.read(d) = ⊥ do Y.write(v)`: whether `Y` was set, else whether the write landed.
fn offer(m: &impl Machine, d: Span, value: u64) -> ControlFlow<(), bool> {
    let y = &m.registers().y;
    let reading = timed::read(m, y, d);
    if reading.value() == EMPTY { Continue(timed::write(m, y, reading, value)) } else { Break(()) }
}

/// Figure 7: any value but `EMPTY`, with a known Δ.
pub fn plain(m: &impl Machine, value: u64) -> u64 {
    let y = &m.registers().y;
    m.repeat(|| offer(m, Span::Delta, value).break_value());
    timed::delay(m, y, Span::Delta);
    timed::peek(m, y)
}

/// `X[v]`.
pub fn proposed(r: &Registers, v: bool) -> &Word {
    if v { &r.z } else { &r.x }
}

/// A boolean as a register value other than ⊥.
pub fn encode(v: bool) -> u64 {
    1 + u64::from(v)
}

/// The frame of Figures 8, 9 and 10, which differ only in how they write and how long they delay.
fn fast_with(m: &impl Machine, v: bool, write: impl Fn(), d: impl Fn() -> Span) -> bool {
    let r = m.registers();
    m.store_fenced(proposed(r, v), 1);
    write();
    if m.load(proposed(r, !v)) != 0 {
        timed::delay(m, &r.y, d());
    }
    timed::peek(m, &r.y) == encode(true)
}

/// Figure 8: no delay when all propose the same.
pub fn fast(m: &impl Machine, v: bool) -> bool {
    fast_with(m, v, || m.repeat(|| offer(m, Span::Delta, encode(v)).break_value()), || Span::Delta)
}

/// Figure 9: Δ is unknown, and each participant shows its own estimate in `delays`.
pub fn fast_unknown(m: &impl Machine, delays: &[Word], v: bool) -> bool {
    let write = || {
        m.iterate(1, |d: u64| {
            if offer(m, Span::Estimate(d), encode(v))? {
                return Continue(d);
            }
            m.store_fenced(&delays[m.me().slot()], d + 1);
            Continue(d + 1)
        });
    };
    fast_with(m, v, write, || test_and_set::longest(m, delays))
}

/// Figure 10: Δ is unknown, and all share one estimate, which is kept less one in `gate`.
pub fn fast_shared_estimate(m: &impl Machine, v: bool) -> bool {
    let counter = &m.registers().gate;
    let estimate = || Span::Estimate(m.load(counter).saturating_add(1));
    let write = || {
        m.iterate((), |()| {
            if !offer(m, estimate(), encode(v))? {
                m.add(counter, 1);
            }
            Continue(())
        });
    };
    fast_with(m, v, write, estimate)
}

/// Agrees on a byte string, and keeps it in `record`. `None` only if the segment is damaged.
///
/// Figure 7 picks a proposer, whose note holds its proposal. Everybody then copies that note to
/// `record`. They all write the same bytes, so nobody waits for anybody. A finished copy is shown by
/// setting the register `holder` to the length + 1.
///
/// The note stays as it is until then. Its owner is still in this function, and if the owner has died,
/// its slot is not reused while [`awaits_copy`] is true.
pub fn propose(m: &impl Machine, record: &[Word], value: &[u8]) -> Option<Vec<u8>> {
    if let Some(decided) = recorded(m, record) {
        return Some(decided);
    }
    note::publish(m, m.me().0, value);
    let decided = copy(m, record, Id(plain(m, m.me().0)));
    note::withdraw(m);
    decided
}

/// The agreed byte string, if a proposer has been picked.
pub fn decision(m: &impl Machine, record: &[Word]) -> Option<Vec<u8>> {
    recorded(m, record).or_else(|| {
        let word = m.load(&m.registers().y);
        timed::is_settled(word).then(|| copy(m, record, Id::of(word)))?
    })
}

fn recorded(m: &impl Machine, record: &[Word]) -> Option<Vec<u8>> {
    let len = m.load(&m.registers().holder).checked_sub(1)?;
    Some(note::load_bytes(m, record, len))
}

fn copy(m: &impl Machine, record: &[Word], chosen: Id) -> Option<Vec<u8>> {
    match note::read(m, chosen) {
        Some((stamp, bytes)) if stamp == chosen.0 && m.load(&m.registers().holder) == 0 => {
            store_each(m, record, &bytes);
            m.store_fenced(&m.registers().holder, bytes.len() as u64 + 1);
            Some(bytes)
        }
        _ => recorded(m, record),
    }
}

/// Whether, with these values of `y` and then `holder`, the only copy of what may be the decision
/// is in the note of `proposer`.
pub fn awaits_copy(y: u64, holder: u64, proposer: Id) -> bool {
    Id::of(y) == proposer && holder == 0
}
