//! The table of Tromp and Vitányi, "Randomized Two-Process Wait-Free Test-and-Set", recomputed from
//! the shipped code.

use deltalock_model::algorithms::machine::Machine;
use deltalock_model::algorithms::papers::tromp_vitanyi::{self, CHOOSE, HE, ME, RST};
use deltalock_model::specs::OneWinner;
use deltalock_model::{Automaton, Mark, Node, Op, Replay, Scenario};
use std::collections::BTreeMap;
use std::ops::ControlFlow::Continue;

/// Their figures: the worst-case expected number of accesses that the row's process needs to finish
/// its current or next operation, with `*` for a pair of states that cannot be reached.
const TABLE: &str = "
    .       rst tst0 notme  me tome choose tohe  he nothe tst1 free
    rst      10   10    10  10   10     10   10  10    10   10   10
    tst0      1    *     1   1    1      1    1   1     1    1    1
    notme     8    8     8   8    *      8    8   4     *    4    *
    me        9    9     9   9    9      1    1   1     1    1    9
    tome     10   10     *  10   10      6    2   2     6    2    *
    choose    3    3     7   3    7      7    7   3     7    3    *
    tohe      2    2     6   2    2      6   10  10     *    6    *
    he        1    1     1   1    1      1    9   9     9    5    *
    nothe     4    4     *   4    8      8    *   8     8    4    *
    tst1     11   11    11  11   11     11   11  11    11    *    *
    free     10   10     *  10    *      *    *   *     *    *    *";

/// Calls test-and-set for ever, and resets after each win.
fn side(m: &Replay<'_>) {
    let r = m.registers();
    let (own, other) = if m.me().slot() == 0 { (&r.x, &r.y) } else { (&r.y, &r.x) };
    m.iterate(RST, |last| {
        if last == ME {
            tromp_vitanyi::reset(m, own);
            m.mark(Mark::Leave { orderly: true });
            m.mark(Mark::Idle);
            return Continue::<(), _>(RST);
        }
        m.mark(Mark::Propose(0));
        let last = tromp_vitanyi::test_and_set(m, own, other, last);
        m.mark(if last == ME { Mark::Won } else { Mark::Lost });
        Continue(last)
    });
}

fn both_sides() -> Scenario {
    Scenario::new("tromp-vitanyi, for ever").process(side).endless().process(side).endless()
}

/// One process just before an access.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Side {
    node: Node,
    register: u64,
    between_operations: bool,
}

impl Side {
    /// The paper's name for the state.
    fn name(self, code: &Automaton<'_>) -> &'static str {
        match (self.between_operations, self.register, code.op(self.node)) {
            (true, RST, _) => "rst",
            (true, ME, _) => "tst0",
            (true, HE, _) => "tst1",
            (false, ME, Op::Load(_)) => "me",
            (false, ME, Op::StoreFenced(_, CHOOSE)) => "notme",
            (false, CHOOSE, Op::Load(_)) => "choose",
            (false, CHOOSE, Op::StoreFenced(_, ME)) => "tome",
            (false, CHOOSE, Op::StoreFenced(_, HE)) => "tohe",
            (false, HE, Op::Load(_)) => "he",
            (false, HE, Op::StoreFenced(_, CHOOSE)) => "nothe",
            (false, HE, Op::StoreFenced(_, ME)) => "free",
            unknown => panic!("the paper has no state {unknown:?}"),
        }
    }

    /// The equally likely outcomes of its next access.
    fn access(self, code: &mut Automaton<'_>, other: Self) -> Vec<Self> {
        let (register, result) = match code.op(self.node) {
            Op::Load(_) => (self.register, other.register),
            Op::StoreFenced(_, value) => (value, 0),
            op => panic!("{op:?} is neither a read nor a write"),
        };
        let node = code.next(self.node, result);
        let nodes = match code.op(node) {
            Op::Choose(_) => vec![code.next(node, 0), code.next(node, 1)],
            _ => vec![node],
        };
        nodes.into_iter().map(|node| Self::at(code, node, register)).collect()
    }

    fn at(code: &mut Automaton<'_>, mut node: Node, register: u64) -> Self {
        let between_operations = matches!(code.op(node), Op::Mark(_));
        while let Op::Mark(_) = code.op(node) {
            node = code.next(node, 0);
        }
        Self { node, register, between_operations }
    }
}

/// For each reachable pair of states, what the first process can expect against the worst scheduler.
fn expected_accesses() -> Vec<([&'static str; 2], f64)> {
    let scenario = both_sides();
    let mut code = Automaton::new(&scenario);
    let first = [0, 1].map(|p| code.start(p)).map(|node| Side::at(&mut code, node, RST));
    let (mut moves, mut open) = (BTreeMap::new(), vec![first]);
    while let Some(pair @ [a, b]) = open.pop() {
        moves.entry(pair).or_insert_with(|| {
            let mine: Vec<_> = a.access(&mut code, b).into_iter().map(|a| [a, b]).collect();
            let theirs: Vec<_> = b.access(&mut code, a).into_iter().map(|b| [a, b]).collect();
            open.extend(mine.iter().chain(&theirs));
            (mine, theirs)
        });
    }

    // Value iteration rises to the least fixed point, which is the worst case.
    let mut expected: BTreeMap<_, f64> = moves.keys().map(|&pair| (pair, 0.0)).collect();
    for _ in 0..1000 {
        for (&pair, (mine, theirs)) in &moves {
            let rest =
                |next: &[Side; 2]| if next[0].between_operations { 0.0 } else { expected[next] };
            let if_mine = 1.0 + mine.iter().map(rest).sum::<f64>() / mine.len() as f64;
            let if_theirs =
                theirs.iter().map(|next| expected[next]).sum::<f64>() / theirs.len() as f64;
            expected.insert(pair, if_mine.max(if_theirs));
        }
    }
    expected.into_iter().map(|(pair, cost)| (pair.map(|side| side.name(&code)), cost)).collect()
}

#[test]
fn the_code_has_the_papers_98_pairs_and_their_costs() {
    let rows: Vec<Vec<_>> =
        TABLE.trim().lines().map(|row| row.split_whitespace().collect()).collect();
    let mut printed = BTreeMap::new();
    for row in &rows[1..] {
        for (column, cell) in rows[0].iter().zip(row).skip(1).filter(|(_, cell)| **cell != "*") {
            printed.insert([row[0], *column], cell.parse::<u32>().unwrap());
        }
    }

    let mut computed = BTreeMap::new();
    for (pair, cost) in expected_accesses() {
        let whole = *computed.entry(pair).or_insert(cost.round() as u32);
        assert!((cost - f64::from(whole)).abs() < 1e-9, "{pair:?} costs {cost} and {whole}");
    }
    assert_eq!(computed, printed);
    assert_eq!(computed.len(), 98);
    assert_eq!(computed.values().max(), Some(&11));
}

#[test]
fn there_is_one_winner_between_resets() {
    both_sides().crashes(1).holds(OneWinner::default());
}
