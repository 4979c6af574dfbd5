//! Starting a wait without blocking. Each function pairs a future of the Rust library with the
//! outcome that its result becomes.

#![allow(unsafe_code)]

use super::{Outcome, Pending};
use crate::barrier::Barrier;
use crate::boundary::{bytes, required};
use crate::election::{Election, Leadership, Observer, leader_value};
use crate::event::Event;
use crate::lock::Lock;
use crate::queue::Queue;
use crate::semaphore::Semaphore;
use crate::value::Value;
use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

/// Starts to wait for exclusive use of a lock or a mutex. Finish with deltalock_pending_finish_grant.
/// Like every _start function it never blocks, and gives a pending wait even if that has ended at once.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_acquire_start(
    lock: Option<&Lock>,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        let wait = required(lock, "lock")?.writer.lock.acquire_async();
        Ok(async move { wait.await.map(Outcome::Guard) })
    })
}

/// Starts to wait for shared use. Finish with deltalock_pending_finish_grant.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_lock_acquire_shared_start(
    lock: Option<&Lock>,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        let wait = required(lock, "lock")?.shared.read_async();
        Ok(async move { wait.await.map(Outcome::Guard) })
    })
}

/// Starts to wait for `count` permits, all or none. Finish with deltalock_pending_finish_grant.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_semaphore_acquire_start(
    semaphore: Option<&Semaphore>,
    count: usize,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        let wait = required(semaphore, "semaphore")?.semaphore.acquire_many_async(count);
        Ok(async move { wait.await.map(Outcome::Guard) })
    })
}

/// Starts a campaign. Finish with deltalock_pending_finish_leadership.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_election_campaign_start(
    election: Option<&Election>,
    value: *const c_void,
    length: usize,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        // SAFETY: the caller gives that many bytes, or null.
        let value = unsafe { leader_value(value, length) }?;
        let wait = required(election, "election")?.0.campaign_async(value);
        Ok(async move { wait.await.map(Outcome::Leadership) })
    })
}

/// Starts to wait until the lease has run out or the leader has resigned. Finish with
/// deltalock_pending_finish.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_leadership_wait_lost_start(
    leadership: Option<&Leadership>,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        let wait = required(leadership, "leadership")?.leadership.lost();
        Ok(async move { wait.await.map(|()| Outcome::Nothing) })
    })
}

/// Starts to wait for what deltalock_observer_next would store. Finish with
/// deltalock_pending_finish_leader. The observer moves on only then, so cancelling loses no change.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_observer_next_start(
    observer: Option<&mut Observer>,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        let observer = required(observer, "observer")?.0.clone();
        let mut after = observer.lock().clone();
        Ok(async move {
            let leader = after.next_async().await?;
            Ok(Outcome::Change { leader, observer, after })
        })
    })
}

/// Starts to wait until the value's version is another than `seen`. Finish with
/// deltalock_pending_finish.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_value_wait_changed_start(
    value: Option<&Value>,
    seen: u64,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        let wait = required(value, "value")?.bytes.wait_changed_async(seen);
        Ok(async move { wait.await.map(|_| Outcome::Nothing) })
    })
}

/// Copies the bytes, and starts to wait for room for them. Finish with deltalock_pending_finish,
/// which is the call that sends them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_queue_send_start(
    queue: Option<&Queue>,
    data: *const c_void,
    length: usize,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        let queue = &required(queue, "queue")?.0;
        // SAFETY: the caller gives that many bytes, or null.
        let data = unsafe { bytes(data, length, "data") }?;
        // A message that is too large is not copied, since its wait only ends in an error.
        let copy = if length <= queue.message_size() { data.to_vec() } else { Vec::new() };
        let wait = queue.room_async(length);
        Ok(async move { wait.await.map(|room| Outcome::Room(room, copy)) })
    })
}

/// Starts to wait for a message. Finish with deltalock_pending_finish_message.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_receive_start(
    queue: Option<&Queue>,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        let wait = required(queue, "queue")?.0.receive_async();
        Ok(async move { wait.await.map(Outcome::Message) })
    })
}

/// Starts to wait until every message is done. Finish with deltalock_pending_finish.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_queue_join_start(
    queue: Option<&Queue>,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        let wait = required(queue, "queue")?.0.join_async();
        Ok(async move { wait.await.map(|()| Outcome::Nothing) })
    })
}

/// Starts to wait until the event is set. Finish with deltalock_pending_finish.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_event_wait_start(
    event: Option<&Event>,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        let wait = required(event, "event")?.0.wait_async();
        Ok(async move { wait.await.map(|()| Outcome::Nothing) })
    })
}

/// Starts to wait at a barrier. Finish with deltalock_pending_finish_index. The wait counts as a
/// party from soon after this call until soon after it is closed, and has a thread meanwhile.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_barrier_wait_start(
    barrier: Option<&Barrier>,
    out: Option<&mut MaybeUninit<Option<Box<Pending>>>>,
) -> c_int {
    Pending::start(out, || {
        let wait = required(barrier, "barrier")?.0.wait_async();
        Ok(async move { wait.await.map(Outcome::Index) })
    })
}
