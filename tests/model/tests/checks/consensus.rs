//! Agreement, validity and termination of every consensus.

use deltalock_model::Start::{HeirOf, Last};
use deltalock_model::Timing::Honoured;
use deltalock_model::algorithms::machine::{Machine, Memory};
use deltalock_model::algorithms::{papers::alur_taubenfeld, papers::consensus};
use deltalock_model::programs::heir;
use deltalock_model::specs::Agreement;
use deltalock_model::{Mark, Replay, Scenario};

pub type Binary = fn(&Replay<'_>, bool) -> bool;

const ON_TIMED_REGISTERS: [(&str, Binary); 4] = [
    ("plain", |m, v| consensus::plain(m, consensus::encode(v)) == consensus::encode(true)),
    ("fast", |m, v| consensus::fast(m, v)),
    ("unknown-delta", |m, v| consensus::fast_unknown(m, m.data(), v)),
    ("shared-estimate", |m, v| consensus::fast_shared_estimate(m, v)),
];

/// `count` proposers, with every combination of inputs, of which all but one may die.
pub fn proposers(name: &str, count: usize, decide: Binary) -> Scenario {
    let propose = move |m: &Replay<'_>| {
        let input = m.choose("is the input 1");
        m.mark(Mark::Propose(input.into()));
        m.mark(Mark::Decide(decide(m, input).into()));
    };
    Scenario::new(format!("{name} consensus")).processes(count, propose).crashes(count as u8 - 1)
}

#[test]
fn on_timed_registers_all_agree_under_any_timing() {
    for (name, decide) in ON_TIMED_REGISTERS {
        proposers(name, 2, decide).timing(Honoured).holds(Agreement::default());
        proposers(name, 2, decide).holds(Agreement::default());
        proposers(name, 3, decide).holds(Agreement::default());
    }
}

#[test]
fn alur_and_taubenfelds_proposers_agree_only_if_delta_is_honoured() {
    for count in [2, 3] {
        let scenario = proposers("alur-taubenfeld", count, |m, v| alur_taubenfeld::decide(m, v));
        scenario.fails(Agreement::default(), "disagreement");
        scenario.timing(Honoured).holds(Agreement::default());
    }
}

/// Proposals differ in length as well as in content: `n` is n bytes of n.
fn decided(m: &Replay<'_>, bytes: &[u8]) {
    let whole = bytes.iter().all(|&byte| usize::from(byte) == bytes.len());
    m.mark(if whole { Mark::Decide(bytes.len() as u8) } else { Mark::Failed("a torn decision") });
}

fn propose_bytes(m: &Replay<'_>) {
    let n = m.me().slot() + m.me().generation() as usize * 3 - 2;
    m.mark(Mark::Propose(n as u8));
    match m.part(|| consensus::propose(m, &m.data()[..1], &vec![n as u8; n])) {
        Some(bytes) => decided(m, &bytes),
        None => m.mark(Mark::Failed("the decision is lost")),
    }
}

fn look(m: &Replay<'_>) {
    if let Some(bytes) = m.part(|| consensus::decision(m, &m.data()[..1])) {
        decided(m, &bytes);
    }
}

#[test]
fn all_agree_on_a_byte_string() {
    let two = || Scenario::new("byte consensus").processes(2, propose_bytes);
    two().timing(Honoured).crashes(1).holds(Agreement::default());
    two().process(look).crashes(2).holds(Agreement::default());
    two().process_from(Last, propose_bytes).crashes(2).holds(Agreement::default());
    two().process(propose_bytes).holds(Agreement::default());
}

/// The newcomer takes the slot only if `awaits_copy` allows it.
#[test]
fn a_decision_outlives_its_proposers_slot() {
    let newcomer = |m: &Replay<'_>| {
        let dead = deltalock_layout::Id::new(m.me().slot(), 1);
        if !m.part(|| {
            consensus::awaits_copy(m.load(&m.registers().y), m.load(&m.registers().holder), dead)
        }) {
            heir(propose_bytes)(m);
        }
    };
    Scenario::new("byte consensus and an heir")
        .processes(2, propose_bytes)
        .process_from(HeirOf(0), newcomer)
        .crashes(1)
        .holds(Agreement::default());
}
