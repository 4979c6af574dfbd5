//! What the tests of the queue, the event and the barrier have in common.

use deltalock::internal::Inspector;
pub use deltalock::{Canceller, Error, Queue, Segment, Wait};
pub use deltalock_tests::{DEADLINE, Peer, eventually, isolated, shared_words};
use std::pin::{Pin, pin};
use std::sync::Arc;
pub use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
pub use std::time::{Duration, Instant};

/// The timeout of a wait that is expected to fail.
pub const BRIEFLY: Duration = Duration::from_millis(20);

pub fn open(path: &str, capacity: usize, message_size: usize) -> Queue {
    Segment::open(path).unwrap().queue("jobs", capacity, message_size).unwrap()
}

pub fn send(queue: &Queue, number: u64) {
    queue.send(&number.to_le_bytes()).unwrap();
}

pub fn number(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes.try_into().unwrap())
}

/// Waits for a message and finishes it. Gives its number and its attempt.
pub fn finish(queue: &Queue) -> (u64, u32) {
    let message = queue.receive().unwrap();
    let seen = (number(&message), message.attempt());
    message.done();
    seen
}

/// Finishes all messages that can be had without waiting. Gives their numbers and attempts.
pub fn drain(queue: &Queue) -> Vec<(u64, u32)> {
    let mut seen = Vec::new();
    while let Some(message) = queue.try_receive().unwrap() {
        seen.push((number(&message), message.attempt()));
        message.done();
    }
    seen
}

/// Sends zeros until the queue is full, and says how many went in.
pub fn fill(queue: &Queue) -> usize {
    (0..).take_while(|_| queue.try_send(&[0; 8]).unwrap()).count()
}

/// Starts a process that keeps what `get` gives it until it is killed or told to go on.
pub fn holder<T>(get: impl FnOnce() -> T) -> Peer {
    let peer = Peer::fork(|link| {
        let _held = get();
        link.pause(0);
    });
    peer.receive();
    peer
}

/// Starts a process, and returns once it waits for some object.
pub fn sleeper(path: &str, body: impl FnOnce(&deltalock_tests::Link)) -> Peer {
    let peer = Peer::fork(body);
    await_waiter(path, peer.id());
    peer
}

pub fn await_waiter(path: &str, pid: u32) {
    eventually("a process to wait", || {
        let objects = Inspector::open(path).ok()?.snapshot().unwrap().objects;
        objects.iter().flat_map(|it| &it.waiters).any(|it| it.namespace_pid == pid).then_some(())
    });
}

/// Checks that a sleeper is woken, and does not just find the change when its own timer ends its
/// sleep. `round` gives the delay. A busy host can delay any one wake-up, but not all of them.
#[track_caller]
pub fn assert_prompt(mut round: impl FnMut() -> Duration) {
    // A sleeper first looks for itself after 50 ms.
    let is_late = |delay: &Duration| *delay > Duration::from_millis(15);
    let late = Vec::from_iter((0..30).map(|_| round()).take_while(is_late));
    assert!(late.len() < 30, "no wake-up was prompt: {late:?}");
}

#[track_caller]
pub fn assert_says<T>(result: deltalock::Result<T>, phrases: &[&str]) {
    let message = result.err().expect("an error").to_string();
    assert!(phrases.iter().all(|phrase| message.contains(phrase)), "{message}");
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

pub fn poll<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(&Waker::from(Arc::new(Unpark(thread::current())))))
}

#[track_caller]
pub fn block_on<F: Future>(future: F) -> F::Output {
    let (mut future, start) = (pin!(future), Instant::now());
    loop {
        if let Poll::Ready(output) = poll(future.as_mut()) {
            return output;
        }
        thread::park_timeout(DEADLINE);
        assert!(start.elapsed() < DEADLINE, "the future was never woken");
    }
}

/// Polls a future once, which must leave it waiting.
#[track_caller]
pub fn started<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(poll(future.as_mut()).is_pending());
    future
}
