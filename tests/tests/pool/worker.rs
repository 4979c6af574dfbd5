//! The Rust worker. Those in other languages are run as `pool_worker SEGMENT send|receive LOG`.
//!
//! A worker opens the existing queue "pool" without giving sizes, and sends or receives one message
//! after another until it is killed. It appends each [record](crate::log) to its log with one write.
//!
//! A message is a little-endian 64-bit id, followed by `id % 200` bytes that each equal `id % 251`. A
//! sender's ids are `pid << 32 | n`, where `n` counts from 1.

use crate::log::{self, DONE, RECEIVED, SENDING, SENT, TORN};
use deltalock::{Queue, Result, Segment, Wait};
use std::fs::File;
use std::path::Path;

pub const QUEUE: &str = "pool";
pub const MESSAGE_SIZE: usize = 8 + 199;

/// What a worker does wrong on purpose with each sender's first message, to test the referee.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Loses,
    Tears,
    GivesBack,
    SendsTwice,
}

pub fn run(segment: &str, is_sender: bool, log: &Path, fault: Option<Fault>) -> Result<()> {
    let queue = Segment::open(segment)?.queue_with(QUEUE, None, None)?;
    let (log, me) = (File::options().append(true).open(log).unwrap(), std::process::id());
    let work = if is_sender { send } else { receive };
    (1..).try_for_each(|n| work(&queue, &log, u64::from(me) << 32, n, fault))
}

fn message(id: u64) -> Vec<u8> {
    let mut bytes = vec![(id % 251) as u8; 8 + (id % 200) as usize];
    bytes[..8].copy_from_slice(&id.to_le_bytes());
    bytes
}

/// Sends the `n`th message. Every other one is written in place.
fn send(queue: &Queue, log: &File, me: u64, n: u64, fault: Option<Fault>) -> Result<()> {
    let (id, bytes) = (me | n, message(me | n));
    log::append(log, [SENDING, id, 0]);
    match fault.filter(|_| n == 1) {
        Some(Fault::Loses) => {}
        Some(Fault::Tears) => queue.send(&bytes[..bytes.len() - 1])?,
        Some(Fault::SendsTwice) => (0..2).try_for_each(|_| queue.send(&bytes))?,
        _ if n.is_multiple_of(2) => queue.send(&bytes)?,
        _ => {
            let mut draft = queue.reserve(bytes.len())?;
            draft.copy_from_slice(&bytes);
            draft.send();
        }
    }
    log::append(log, [SENT, id, 0]);
    Ok(())
}

/// Receives the `n`th message. Every fourth one belongs to the process instead of the thread.
fn receive(queue: &Queue, log: &File, me: u64, n: u64, fault: Option<Fault>) -> Result<()> {
    let check = |bytes: &[u8], attempt: u32| {
        let id = bytes.first_chunk().map_or(0, |id| u64::from_le_bytes(*id));
        let is_whole = bytes == message(id);
        log::append(
            log,
            if is_whole { [RECEIVED, id, me | u64::from(attempt)] } else { [TORN, id, 0] },
        );
        id
    };
    let id;
    if n.is_multiple_of(4) && fault.is_none() {
        let message = queue.receive_owned(Wait::FOREVER)?.expect("an endless wait");
        id = check(&message, message.attempt());
        message.done();
    } else {
        let message = queue.receive()?;
        id = check(&message, message.attempt());
        if fault == Some(Fault::GivesBack) && (id as u32, message.attempt()) == (1, 1) {
            return Ok(());
        }
        message.done();
    }
    log::append(log, [DONE, id, me]);
    Ok(())
}
