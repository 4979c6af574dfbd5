//! Asking who holds an object.

use crate::resident::resident;
use crate::support::*;
use deltalock::{Algorithm, Holder};

fn seen(holders: Result<Vec<Holder>, Error>) -> Vec<(u32, Option<usize>, bool)> {
    holders.unwrap().iter().map(|it| (it.pid.unwrap(), it.index, it.shared)).collect()
}

#[test]
fn each_algorithm_names_its_holder_until_that_dies() {
    use Algorithm::*;
    isolated(|path| {
        let assume_delta = Duration::from_millis(1);
        let assuming = [Fischer { assume_delta }, AlurTaubenfeld { assume_delta }];
        for algorithm in [Resident, Timed, LynchShavit, Lamport].into_iter().chain(assuming) {
            let lock = open(path).lock_with(&format!("{algorithm:?}"), algorithm).unwrap();
            assert_eq!(seen(lock.holders()), []);
            let (peer, _) = holder(|| lock.clone());
            assert_eq!(seen(lock.holders()), [(peer.id(), None, false)], "{algorithm:?}");
            let line = std::env::args().collect::<Vec<_>>().join(" ");
            assert_eq!(lock.holders().unwrap()[0].command, line[..line.len().min(128)]);
            let before = snapshot(path).threads_in_use;
            let ask = || lock.holders().map(|_| snapshot(path).threads_in_use).unwrap();
            let after = std::thread::scope(|scope| scope.spawn(ask).join().unwrap());
            assert_eq!(after, before, "asking takes no slot");
            peer.kill();
            assert_eq!(seen(lock.holders()), [], "{algorithm:?}");
        }
    });
}

#[test]
fn a_resident_holds_only_while_it_is_inside() {
    isolated(|path| {
        let outside = resident(path, false);
        assert_eq!(seen(lock(path).holders()), []);
        finish(outside);
        let inside = resident(path, true);
        assert_eq!(seen(lock(path).holders()), [(inside.id(), None, false)]);
        let _revoker = contender(|| lock(path));
        await_waiters(path, "lock", 1);
        assert_eq!(seen(lock(path).holders()), [(inside.id(), None, false)]);
    });
}

#[test]
fn readers_permits_and_mutexes_are_listed() {
    isolated(|path| {
        let segment = open(path);
        let (shared, gpus) = (segment.rwlock("a").unwrap(), segment.semaphore("b", 3).unwrap());
        let take = || {
            let peer = Peer::fork(|link| {
                let _held = (shared.read().unwrap(), gpus.acquire().unwrap());
                link.pause(0);
            });
            peer.receive();
            peer
        };
        let (first, second) = (take(), take());
        let (one, two) = (first.id(), second.id());
        assert_eq!(seen(shared.holders()), [(one, None, true), (two, None, true)]);
        assert_eq!(seen(gpus.holders()), [(one, Some(0), false), (two, Some(1), false)]);
        first.kill();
        assert_eq!(seen(shared.holders()), [(two, None, true)]);
        assert_eq!(seen(gpus.holders()), [(two, Some(1), false)]);

        let mutex = segment.mutex::<u64>("c").unwrap();
        let _guard = mutex.acquire().unwrap();
        assert_eq!(seen(mutex.holders()), [(std::process::id(), None, false)]);
    });
}

#[test]
fn asking_needs_no_descriptor() {
    isolated(|path| {
        let (peer, _) = holder(|| lock(path));
        let asker = Peer::fork(|_| {
            let lock = lock(path);
            (3..256).for_each(|number| _ = nix::unistd::close(number));
            std::fs::remove_file(path).unwrap();
            let is_right = seen(lock.holders()) == [(peer.id(), None, false)];
            std::process::exit((!is_right).into());
        });
        asker.join();
    });
}
