//! Deciding from the workers' logs whether the queue kept its promises.

use crate::log::{DONE, Log, RECEIVED, SENDING, SENT, TORN};
use std::collections::BTreeMap;

#[derive(Debug, Default)]
pub struct Tally {
    /// How many messages arrived.
    pub messages: usize,
    /// How many deliveries were not a message's first.
    pub repeats: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Delivery {
    id: u64,
    attempt: u32,
    /// Whether it is the last thing that its receiver wrote before it was killed.
    is_last_word: bool,
}

/// Judges the logs of a round that ended with an empty queue. No two of them may have the same pid.
pub fn judge(logs: &[Log]) -> Result<Tally, String> {
    let (senders, receivers): (Vec<_>, Vec<_>) = logs.iter().partition(|log| log.is_sender);
    let mut deliveries = Vec::new();
    for log in &receivers {
        deliveries.extend(deliveries_to(log)?);
    }
    deliveries.sort_unstable();

    let (mut tally, mut unrecorded, mut arrived) = (Tally::default(), 0, Vec::new());
    for of_one in deliveries.chunk_by(|a, b| a.id == b.id) {
        for [earlier, later] in of_one.windows(2).map(|pair| [pair[0], pair[1]]) {
            if earlier.attempt == later.attempt {
                return Err(format!("one attempt was delivered twice: {of_one:x?}"));
            }
            if !earlier.is_last_word {
                return Err(format!("a message was repeated without a death: {of_one:x?}"));
            }
        }
        let attempts = of_one[of_one.len() - 1].attempt as usize;
        unrecorded += attempts.checked_sub(of_one.len()).ok_or("an attempt was numbered 0")?;
        tally.repeats += attempts - 1;
        arrived.push(of_one[0].id);
    }
    // A receiver can die with one message that it has not written down yet, unless it has another.
    let excuses = receivers.len() - deliveries.iter().filter(|it| it.is_last_word).count();
    if unrecorded > excuses {
        return Err(format!("{unrecorded} attempts, less {excuses}, were counted without a death"));
    }

    let records = || senders.iter().flat_map(|log| &log.records);
    let has_arrived = |id| arrived.binary_search(id).is_ok();
    if let Some([_, id, _]) = records().find(|[kind, id, _]| *kind == SENT && !has_arrived(id)) {
        return Err(format!("message {id:x} was lost"));
    }
    tally.messages = records().filter(|[kind, id, _]| *kind == SENDING && has_arrived(id)).count();
    if tally.messages != arrived.len() {
        return Err(format!("{} messages arrived, of which {tally:?} were sent", arrived.len()));
    }
    Ok(tally)
}

/// What one receiver got. It must all be whole, and first attempts must be in each sender's order.
fn deliveries_to(log: &Log) -> Result<Vec<Delivery>, String> {
    let (mut deliveries, mut latest) = (Vec::new(), BTreeMap::new());
    for (at, &[kind, id, extra]) in log.records.iter().enumerate() {
        match kind {
            TORN => return Err(format!("message {id:x} was torn")),
            RECEIVED if extra >> 32 == u64::from(log.pid) => {
                let attempt = extra as u32;
                if attempt == 1 && latest.insert(id >> 32, id) > Some(id) {
                    return Err(format!("message {id:x} was overtaken"));
                }
                deliveries.push(Delivery {
                    id,
                    attempt,
                    is_last_word: at + 1 == log.records.len(),
                });
            }
            DONE => {}
            _ => return Err(format!("receiver {} wrote {:x?}", log.pid, [kind, id, extra])),
        }
    }
    Ok(deliveries)
}
