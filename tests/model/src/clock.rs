//! Dense time, as zones: Dill's difference-bound matrices, in units of Δ.
//!
//! Each process has a clock that shows the time since its last step. A zone is the set of readings
//! that the schedule so far allows, so no choice of a tick length can hide a schedule.

use crate::PROCESSES;
use foldhash::HashMap;

/// The longest delay, in Δ. Greater readings need not be told apart.
const LONGEST: i8 = 2;
const CLOCKS: usize = PROCESSES + 1;

/// `2n + 1` is "≤ n" and `2n` is "< n", so that a smaller bound is a tighter one.
type Bound = i8;
const UNBOUNDED: Bound = Bound::MAX;

const fn at_most(n: i8) -> Bound {
    2 * n + 1
}

const fn below(n: i8) -> Bound {
    2 * n
}

fn sum(a: Bound, b: Bound) -> Bound {
    if a == UNBOUNDED || b == UNBOUNDED { UNBOUNDED } else { a + b - ((a | b) & 1) }
}

/// When a process must take its next step.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Pace {
    /// Whenever it likes.
    #[default]
    Free,
    /// Within Δ.
    Prompt,
    /// After its delay.
    Delaying,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Matrix {
    /// `bounds[i][j]` bounds clock i minus clock j. Clock 0 is always zero.
    bounds: [[Bound; CLOCKS]; CLOCKS],
    paces: [Pace; PROCESSES],
}

impl Matrix {
    /// Tightens every bound. False if no readings satisfy them all.
    fn close(&mut self) -> bool {
        let b = &mut self.bounds;
        for k in 0..CLOCKS {
            for i in 0..CLOCKS {
                for j in 0..CLOCKS {
                    b[i][j] = b[i][j].min(sum(b[i][k], b[k][j]));
                }
                if b[i][i] < at_most(0) {
                    return false;
                }
            }
        }
        true
    }

    fn step(mut self, process: usize, waited: Option<i8>, pace: Pace) -> Option<Self> {
        let c = process + 1;
        if let Some(deltas) = waited {
            self.bounds[0][c] = self.bounds[0][c].min(below(-deltas));
        }
        self.close().then_some(())?;
        for j in 0..CLOCKS {
            self.bounds[c][j] = self.bounds[0][j];
            self.bounds[j][c] = self.bounds[j][0];
        }
        self.bounds[c][c] = at_most(0);
        self.paces[process] = pace;
        self.let_time_pass();
        Some(self)
    }

    fn let_time_pass(&mut self) {
        for (c, pace) in (1..).zip(self.paces) {
            self.bounds[c][0] = if pace == Pace::Prompt { at_most(1) } else { UNBOUNDED };
        }
        self.close();
        let free = |c: usize| c != 0 && self.paces[c - 1] == Pace::Free;
        for (i, row) in self.bounds.iter_mut().enumerate() {
            for (j, bound) in row.iter_mut().enumerate().filter(|&(j, _)| j != i) {
                *bound = match *bound {
                    _ if i == 0 && free(j) => at_most(0),
                    bound if free(i) || free(j) || bound > at_most(LONGEST) => UNBOUNDED,
                    bound => bound.max(below(-LONGEST)),
                };
            }
        }
        self.close();
    }
}

/// A set of clock readings. At first every process is free.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Zone(u32);

pub struct Zones {
    matrices: Vec<Matrix>,
    steps: HashMap<(Zone, usize, Option<i8>, Pace), Option<Zone>>,
}

impl Zones {
    pub fn new() -> Self {
        let mut first =
            Matrix { bounds: [[at_most(0); CLOCKS]; CLOCKS], paces: Default::default() };
        first.let_time_pass();
        Self { matrices: vec![first], steps: HashMap::default() }
    }

    /// The zone after a step that comes more than `waited` Δ after the process's last. `None` if
    /// another process would have to miss Δ for that.
    pub fn step(&mut self, zone: Zone, p: usize, waited: Option<i8>, pace: Pace) -> Option<Zone> {
        *self.steps.entry((zone, p, waited, pace)).or_insert_with(|| {
            let next = self.matrices[zone.0 as usize].step(p, waited, pace)?;
            let index = self.matrices.iter().position(|&old| old == next).unwrap_or_else(|| {
                self.matrices.push(next);
                self.matrices.len() - 1
            });
            Some(Zone(index as u32))
        })
    }
}
