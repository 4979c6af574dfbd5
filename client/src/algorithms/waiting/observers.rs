//! Waiting for a change that everybody may see, such as a new value or a new leader.
//!
//! An observer shows itself in the object's waitlist and then looks again. Whoever makes a change does
//! so with a fence and then reads the waitlist. So the observer sees the change, or is woken. If the
//! changer dies in between, the observer's timer ends its sleep.

use super::parking;
use super::waitlist::{Waitlist, own_word, place_of};
use crate::algorithms::machine::{Local, Machine, Moment, Span, Watch};
use deltalock_layout::{Id, Waiting};
use std::ops::ControlFlow::{Break, Continue};

fn place(m: &impl Machine) -> Waiting {
    Waiting(m.tag() | Waiting::OBSERVER)
}

/// Waits until `look` gives `Ok`, or returns `None` when the caller gives up. An `Err` from `look`
/// names the participants whose death would be a change, and the sleep watches them.
pub fn wait<T: Local>(m: &impl Machine, look: impl Fn() -> Result<T, Watch>) -> Option<T> {
    let (outcome, is_listed) = m.iterate(false, |is_listed| {
        let watch = match m.part(&look) {
            Ok(seen) => return Break((Some(seen), is_listed)),
            Err(watch) => watch,
        };
        if m.gave_up() {
            return if m.verify(watch) { Continue(is_listed) } else { Break((None, is_listed)) };
        }
        if is_listed && m.load(own_word(m)) == place(m).0 {
            parking::park(m, watch, Span::Patience(0));
        } else {
            m.note(Moment::Listed);
            Waitlist::of(m).show(m, place(m));
        }
        Continue(true)
    });
    if is_listed {
        Waitlist::of(m).leave(m);
    }
    outcome
}

/// Wakes all observers. Call it after the fenced write that makes a change.
#[inline]
pub fn wake_all(m: &impl Machine) {
    if Waitlist::of(m).slots(m).next().is_some() {
        m.aside(wake_listed);
    }
}

fn wake_listed(m: &impl Machine) {
    let (list, view) = (Waitlist::of(m), m.view());
    let wake = |slot| {
        if place_of(m, slot) != place(m) {
            return false;
        }
        parking::unpark(m, slot);
        // A dead observer never leaves, and every later change would pay for it. If the slot has a new
        // observer by now, that one finds its place gone and shows it again.
        if !m.alive(Id(m.load(&view.slot(slot).id))) && m.cas(&view.waits[slot], place(m).0, 0) {
            parking::unpark(m, slot);
        }
        true
    };
    if list.slots(m).filter(|&slot| m.part(|| wake(slot))).count() == 0 {
        list.narrow(m, |_| false);
    }
}
