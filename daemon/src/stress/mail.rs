//! Messages that workers send one another through a queue, and the witness's record of them.
//!
//! A sender sends a batch, and waits until the queue says that every message is done. By then a
//! receiver must have signed for each message of the batch, or it was lost. Only then does the sender
//! reuse its entries in the record. One that replaces a killed sender begins with that same check.
//!
//! The soak includes this file too, so it uses nothing else of the binary. Every access is SeqCst,
//! since the checks compare what different processes did, in one order.

use deltalock::{Queue, Result, Segment, Wait};
use deltalock_layout::Word;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

/// Smaller than a batch, so that senders must wait for room.
const CAPACITY: usize = 4;
const BATCH: usize = 6;
const MESSAGE_SIZE: usize = 200;
/// Now and then a worker keeps a draft or a message this long, for kills to land in.
const MIDWAY: Duration = Duration::from_micros(500);

/// The witness's counts.
#[repr(C)]
#[derive(Default)]
pub struct Counts {
    /// Messages that senders have begun. Each takes its number from here.
    begun: Word,
    /// Messages that a receiver has signed for.
    pub received: Word,
    /// Deliveries that were not a message's first attempt.
    pub redelivered: Word,
    /// Messages that were sent, and that nobody had signed for when the queue was drained.
    pub lost: Word,
    /// Deliveries whose bytes were not those of one whole message.
    pub torn: Word,
    /// Deliveries of a message that was done, or that a living receiver had, or whose attempt had not risen.
    pub repeated: Word,
}

/// The witness's record of one sender's latest batch.
pub type Batch = [Entry; BATCH];

/// The witness's record of one message.
#[repr(C)]
#[derive(Default)]
pub struct Entry {
    number: Word,
    /// 1 once its sender has seen the sending end.
    is_sent: Word,
    /// The mark of its latest receiver, or 0.
    receiver: Word,
    attempt: Word,
}

/// The record of all messages.
#[derive(Clone, Copy)]
pub struct Mail<'a> {
    pub counts: &'a Counts,
    /// One for each sender.
    pub batches: &'a [Batch],
}

pub fn open(segment: &Segment, name: &str) -> Result<Queue> {
    segment.queue(name, CAPACITY, MESSAGE_SIZE)
}

/// A message begins with its number and the index of its entry. Its length and the rest follow from those.
fn contents(number: u64, entry: usize) -> Vec<u8> {
    let mut bytes = [number, entry as u64].map(u64::to_ne_bytes).concat();
    bytes.resize(17 + number as usize % (MESSAGE_SIZE - 16), number as u8);
    bytes
}

fn count(word: &Word) {
    word.fetch_add(1, SeqCst);
}

fn dawdle() {
    if fastrand::u8(..4) == 0 {
        thread::sleep(MIDWAY);
    }
}

impl Mail<'_> {
    /// Checks the last batch of `sender`, and sends a new one. Each wait on the queue is as `wait`
    /// says, and `meanwhile` runs whenever one has ended in vain.
    pub fn send_batch(
        self,
        queue: &Queue,
        sender: usize,
        wait: Wait<'_>,
        meanwhile: impl Fn() -> Result<()>,
    ) -> Result<()> {
        while !queue.join_with(wait)? {
            meanwhile()?;
        }
        self.close_batch(sender);
        for entry in sender * BATCH..(sender + 1) * BATCH {
            let bytes = self.begin(entry);
            let mut draft = loop {
                match queue.reserve_with(bytes.len(), wait)? {
                    Some(draft) => break draft,
                    None => meanwhile()?,
                }
            };
            let half = bytes.len() / 2;
            draft[..half].copy_from_slice(&bytes[..half]);
            dawdle();
            draft[half..].copy_from_slice(&bytes[half..]);
            draft.send();
            self.batches.as_flattened()[entry].is_sent.store(1, SeqCst);
        }
        Ok(())
    }

    /// Receives a message if one comes in time. `me` is the worker's mark, which is not 0, and
    /// `is_killed` says whether the worker with a mark has been killed.
    pub fn receive(
        self,
        queue: &Queue,
        wait: Wait<'_>,
        me: u64,
        is_killed: impl Fn(u64) -> bool,
    ) -> Result<()> {
        if let Some(message) = queue.receive_with(wait)? {
            dawdle();
            self.sign(&message, message.attempt().into(), me, is_killed);
            dawdle();
            message.done();
        }
        Ok(())
    }

    /// Gives an entry to a new message, and returns that message.
    fn begin(self, index: usize) -> Vec<u8> {
        let entry = &self.batches.as_flattened()[index];
        let number = self.counts.begun.fetch_add(1, SeqCst) + 1;
        entry.receiver.store(0, SeqCst);
        entry.attempt.store(0, SeqCst);
        entry.number.store(number, SeqCst);
        contents(number, index)
    }

    /// Counts the losses of a batch. The queue must have been drained since it was sent.
    fn close_batch(self, sender: usize) {
        for entry in &self.batches[sender] {
            if entry.is_sent.swap(0, SeqCst) != 0 && entry.receiver.load(SeqCst) == 0 {
                count(&self.counts.lost);
            }
        }
    }

    /// Judges and records one delivery.
    fn sign(self, bytes: &[u8], attempt: u64, me: u64, is_killed: impl Fn(u64) -> bool) {
        let word =
            |index| bytes.as_chunks().0.get(index).map_or(0, |word| u64::from_ne_bytes(*word));
        let (number, index) = (word(0), word(1) as usize);
        let entry = self.batches.as_flattened().get(index);
        let Some(entry) = entry.filter(|_| bytes == contents(number, index)) else {
            return count(&self.counts.torn);
        };
        if entry.number.load(SeqCst) != number {
            return count(&self.counts.repeated);
        }
        let earlier = entry.receiver.swap(me, SeqCst);
        if entry.attempt.swap(attempt, SeqCst) >= attempt || (earlier != 0 && !is_killed(earlier)) {
            count(&self.counts.repeated);
        }
        self.counts.received.fetch_add((earlier == 0).into(), SeqCst);
        self.counts.redelivered.fetch_add((attempt > 1).into(), SeqCst);
    }

    /// How many messages were lost, torn and repeated.
    pub fn faults(self) -> [u64; 3] {
        [&self.counts.lost, &self.counts.torn, &self.counts.repeated].map(|word| word.load(SeqCst))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The faults that the witness finds if `meddle` gets at the queue after a batch has filled it.
    fn faults_after(meddle: impl Fn(Mail<'_>, &Queue)) -> [u64; 3] {
        let scratch = deltalock_tests::Scratch::new();
        let segment = Segment::open(&scratch.segment()).unwrap();
        let queue = segment.queue("mail", 2 * BATCH, MESSAGE_SIZE).unwrap();
        let mail = Mail { counts: &Counts::default(), batches: &[Batch::default()] };
        let receive = || mail.receive(&queue, Wait::NEVER, 1, |mark| mark == KILLED);
        mail.send_batch(&queue, 0, Wait::NEVER, receive).unwrap();
        meddle(mail, &queue);
        mail.send_batch(&queue, 0, Wait::NEVER, receive).unwrap();
        mail.faults()
    }

    const KILLED: u64 = 2;

    #[test]
    fn a_message_that_vanishes_is_lost() {
        assert_eq!(faults_after(|_, _| {}), [0; 3]);
        assert_eq!(faults_after(|_, queue| queue.receive().unwrap().done()), [1, 0, 0]);
    }

    #[test]
    fn a_part_of_a_message_is_torn() {
        let send_a_part = |_: Mail<'_>, queue: &Queue| {
            let message = queue.receive().unwrap();
            queue.send(&message[..message.len() - 1]).unwrap();
        };
        assert_eq!(faults_after(send_a_part), [0, 1, 0]);
    }

    #[test]
    fn only_a_death_excuses_a_second_delivery() {
        for (receiver, repeated) in [(KILLED, 0), (3, 1)] {
            let sign_and_give_back = |mail: Mail<'_>, queue: &Queue| {
                mail.sign(&queue.receive().unwrap(), 1, receiver, |_| false);
            };
            assert_eq!(faults_after(sign_and_give_back), [0, 0, repeated]);
        }
    }
}
