//! Order, sizes and room, while nobody fails.

use crate::support::*;

#[test]
fn messages_of_every_size_arrive_whole_and_in_order() {
    isolated(|path| {
        let bytes = |size: usize| Vec::from_iter((0..size).map(|at| (at * 7 + size) as u8));
        for (capacity, limit) in [(1, 0), (1, 301), (3, 1), (7, 4099)] {
            let queue =
                Segment::open(path).unwrap().temporary().queue("q", capacity, limit).unwrap();
            let sender = Peer::fork(|_| (0..=limit).for_each(|n| queue.send(&bytes(n)).unwrap()));
            for size in 0..=limit {
                let message = queue.receive().unwrap();
                assert_eq!((&*message, message.attempt()), (&bytes(size)[..], 1));
                assert!(message.as_ptr().addr().is_multiple_of(32));
                message.done();
            }
            sender.join();
            assert!(queue.is_empty().unwrap());
        }
    });
}

#[test]
fn a_large_queue_fills_exactly_and_keeps_its_order() {
    isolated(|path| {
        let queue = open(path, 100_000, 8);
        Peer::fork(|_| (0..100_000).for_each(|n| send(&queue, n))).join();
        assert!(queue.is_full().unwrap() && !queue.try_send(&[]).unwrap());
        assert_eq!(queue.len().unwrap(), 100_000);
        holder(|| queue.receive().unwrap()).kill();
        assert!(drain(&queue).into_iter().eq((0..100_000).map(|n| (n, 1 + u32::from(n == 0)))));
    });
}

#[test]
fn many_senders_and_receivers_pass_each_message_once_and_in_each_senders_order() {
    const EACH: u64 = 3000;
    isolated(|path| {
        for capacity in [1, 16] {
            let queue = Segment::open(path).unwrap().temporary().queue("q", capacity, 8).unwrap();
            let counts = shared_words(4 * EACH as usize);
            let receive = |_: &_| {
                let mut last = [None; 4];
                loop {
                    let (n, attempt) = finish(&queue);
                    let Some(count) = counts.get(n as usize) else { return };
                    assert!(attempt == 1 && last[(n / EACH) as usize].replace(n) < Some(n));
                    count.fetch_add(1, SeqCst);
                }
            };
            let receivers = [(); 4].map(|()| Peer::fork(receive));
            let senders = [0, 1, 2, 3]
                .map(|s| Peer::fork(|_| (0..EACH).for_each(|n| send(&queue, s * EACH + n))));
            senders.into_iter().for_each(Peer::join);
            (0..4).for_each(|_| send(&queue, u64::MAX));
            receivers.into_iter().for_each(Peer::join);
            assert!(counts.iter().all(|count| count.load(SeqCst) == 1));
        }
    });
}

#[test]
fn each_finished_message_makes_room_for_exactly_one_in_any_order() {
    isolated(|path| {
        let (queue, mut random) = (open(path, 9, 8), fastrand::Rng::with_seed(1));
        assert_eq!(fill(&queue), 9);
        let mut held = Vec::from_iter((0..9).map(|_| queue.receive().unwrap()));
        for _ in 0..20 {
            assert!(queue.is_full().unwrap() && queue.is_empty().unwrap());
            held.swap_remove(random.usize(..9)).done();
            Peer::fork(|_| assert_eq!(fill(&queue), 1)).join();
            held.push(queue.receive().unwrap());
        }
    });
}

#[test]
fn a_draft_takes_its_place_in_the_order_when_it_is_sent() {
    isolated(|path| {
        let queue = open(path, 3, 64);
        let mut draft = queue.reserve(64).unwrap();
        assert!(draft.len() == 64 && draft.as_ptr().addr().is_multiple_of(32));
        draft[..8].copy_from_slice(&2u64.to_le_bytes());
        let unsent = queue.reserve(8).unwrap();
        Peer::fork(|_| send(&queue, 1)).join();
        assert!(queue.try_reserve(0).unwrap().is_none() && queue.len().unwrap() == 1);
        drop(unsent);
        draft.truncate(8);
        draft.truncate(9);
        draft.send();
        Peer::fork(|_| assert_eq!(drain(&queue), [(1, 1), (2, 1)])).join();
        assert_eq!(fill(&queue), 3);
    });
}

#[test]
fn messages_that_are_given_back_keep_their_order_and_count_their_attempts() {
    isolated(|path| {
        let queue = open(path, 4, 8);
        (0..4).for_each(|n| send(&queue, n));
        let [first, second, third] = [(); 3].map(|()| queue.receive().unwrap());
        third.give_back();
        drop(first);
        queue.receive_owned(Wait::NEVER).unwrap().unwrap().give_back();
        second.done();
        send(&queue, 4);
        Peer::fork(|_| assert_eq!(drain(&queue), [(0, 3), (2, 2), (3, 1), (4, 1)])).join();
    });
}

#[test]
fn a_forked_child_neither_finishes_nor_returns_what_its_parent_has() {
    isolated(|path| {
        let queue = open(path, 4, 8);
        (0..2).for_each(|n| send(&queue, n));
        let owned = queue.receive_owned(Wait::NEVER).unwrap().unwrap();
        let mut held = Some((queue.receive().unwrap(), owned, queue.reserve(8).unwrap()));
        Peer::fork(|_| drop(held.take())).join();
        let finisher = Peer::fork(|_| {
            let (message, owned, draft) = held.take().unwrap();
            message.done();
            owned.done();
            draft.send();
            send(&queue, 2);
        });
        finisher.join();
        assert!(queue.is_full().unwrap());
        drop(held);
        assert_eq!(drain(&queue), [(0, 2), (1, 2), (2, 1)]);
    });
}

/// Has the kernel kill this process at any system call but the one that ends it.
#[allow(unsafe_code)]
fn forbid_system_calls() {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut program = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_exit_group as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_KILL_PROCESS),
    ];
    let filter = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    nix::sys::prctl::set_no_new_privs().unwrap();
    // SAFETY: the filter and its program outlive the call.
    let set =
        unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, 0, &filter) };
    assert_eq!(set, 0);
}

#[test]
#[allow(unsafe_code)]
fn no_system_call_is_made_unless_somebody_sleeps() {
    isolated(|path| {
        let (queue, event) = (open(path, 8, 8), Segment::open(path).unwrap().event("e").unwrap());
        // Somebody has slept here before, and is still a user.
        let _idle = holder(|| assert!(queue.receive_timeout(BRIEFLY).unwrap().is_none()));
        let worker = Peer::fork(|_| {
            let round = |n| {
                send(&queue, n);
                queue.reserve(8).unwrap().send();
                queue.receive().unwrap().give_back();
                assert_eq!(finish(&queue), (n, 2));
                queue.receive().unwrap().done();
                event.set().unwrap();
                event.wait().unwrap();
                event.clear().unwrap();
            };
            round(0);
            forbid_system_calls();
            (1..2000).for_each(round);
            // SAFETY: it ends the process, without the calls that closing its link would make.
            unsafe { libc::_exit(0) }
        });
        worker.join();
    });
}
