//! The event.

use crate::support::*;
use crate::waiting::assert_gives_up;
use deltalock::Event;
use nix::sys::signal::{SigHandler, Signal, signal};
use std::sync::OnceLock;

fn event(path: &str) -> Event {
    Segment::open(path).unwrap().event("event").unwrap()
}

#[test]
fn it_stays_as_it_was_left() {
    isolated(|path| {
        assert_gives_up(path, |wait| event(path).wait_with(wait).unwrap());
        holder(|| (0..2).try_for_each(|_| event(path).set()).unwrap()).kill();
        assert!(event(path).is_set().unwrap() && event(path).wait_with(Wait::NEVER).unwrap());
        (0..2).for_each(|_| event(path).clear().unwrap());
        assert!(!event(path).is_set().unwrap());
    });
}

#[test]
fn all_who_waited_return_even_if_it_is_cleared_before_they_run() {
    isolated(|path| {
        let event = event(path);
        let waiters = [(); 3].map(|()| sleeper(path, |_| event.wait().unwrap()));
        let futures = [started(event.wait_async()), Box::pin(event.wait_async())];
        waiters[0].stop();
        event.set().and_then(|()| event.clear()).unwrap();
        waiters[0].signal(Signal::SIGCONT);
        waiters.into_iter().for_each(Peer::join);
        futures.into_iter().for_each(|future| block_on(future).unwrap());
        assert!(!event.wait_timeout(BRIEFLY).unwrap());
    });
}

static HANDLED: OnceLock<Event> = OnceLock::new();

#[allow(unsafe_code)]
fn set_on_signal(event: &Event) {
    extern "C" fn set(_: libc::c_int) {
        HANDLED.get().unwrap().set().unwrap();
    }
    HANDLED.set(event.clone()).unwrap();
    // SAFETY: the handler only sets an event, which is documented as safe there.
    unsafe { signal(Signal::SIGUSR1, SigHandler::Handler(set)) }.unwrap();
}

#[test]
fn a_signal_handler_wakes_its_own_thread_and_other_processes() {
    isolated(|path| {
        let event = event(path);
        set_on_signal(&event);
        assert_prompt(|| {
            let wait = |link: &deltalock_tests::Link| link.send(event.wait().is_ok().into());
            let waiters = [(); 2].map(|()| sleeper(path, wait));
            let start = Instant::now();
            waiters[0].signal(Signal::SIGUSR1);
            assert_eq!(waiters.each_ref().map(|waiter| waiter.receive()), [1, 1]);
            event.clear().unwrap();
            start.elapsed()
        });
    });
}

#[test]
fn a_signal_handler_may_set_it_whatever_the_library_is_doing() {
    isolated(|path| {
        let event = event(path);
        set_on_signal(&event);
        let busy = Peer::fork(|_| {
            loop {
                let queue = Segment::open(path).unwrap().temporary().queue("q", 2, 8).unwrap();
                send(&queue, 0);
                finish(&queue);
                event.wait_timeout(Duration::from_micros(50)).unwrap();
            }
        });
        for _ in 0..300 {
            busy.signal(Signal::SIGUSR1);
            assert!(event.wait_timeout(DEADLINE).unwrap());
            event.clear().unwrap();
        }
    });
}
