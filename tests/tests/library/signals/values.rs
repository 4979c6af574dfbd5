//! Reading a value, changing it and waiting for it.

use crate::support::*;

#[test]
fn every_size_starts_as_zeros_and_keeps_what_it_is_given() {
    isolated(|path| {
        let segment = Segment::options().data_bytes(4 << 20).open(path).unwrap();
        let sizes = [0, 1, 7, 8, 9, 63, 64, 65, 4095, 4096, 4097, 1 << 20];
        let values = sizes.map(|size| segment.byte_value(&size.to_string(), size).unwrap());
        let content = |size, version| (0..size).map(|n| ((n % 251 + 1) * version) as u8).collect();
        for version in 0..4 {
            for value in &values {
                let (mut bytes, size) = (vec![0xff; value.size()], value.size());
                assert_eq!(value.read(&mut bytes).unwrap(), version as u64);
                let [now, next]: [Vec<u8>; 2] = [version, version + 1].map(|n| content(size, n));
                assert!(bytes == now, "version {version} of {size} bytes");
                value.set(&next).unwrap();
            }
        }
    });
}

#[test]
fn a_wrong_size_or_kind_is_an_error_and_changes_nothing() {
    isolated(|path| {
        let segment = open(path);
        let value = segment.byte_value("value", 8).unwrap();
        assert_says(value.set(&[1; 9]), &["8 bytes", "not 9"]);
        assert_says(value.read(&mut [0; 7]), &["8 bytes", "not 7"]);
        assert_says(segment.value::<u32>("value"), &["8 bytes", "4 bytes"]);
        assert!(matches!(segment.condvar("value"), Err(Error::Mismatch { .. })));
        assert!(matches!(segment.mutex::<u64>("value"), Err(Error::Mismatch { .. })));
        for size in [1 << 40, usize::MAX / 2, usize::MAX] {
            assert!(segment.byte_value("huge", size).is_err());
        }
        let nested = value.update_with(Wait::NEVER, |bytes| {
            bytes.fill(1);
            assert!(matches!(value.set(bytes), Err(Error::AlreadyHeld { .. })));
            false
        });
        assert_eq!((nested.unwrap(), value.read(&mut [0; 8]).unwrap()), (Some(false), 0));
    });
}

#[test]
fn an_event_wakes_all_whose_condition_it_meets() {
    isolated(|path| {
        let value = open(path).value::<u64>("value").unwrap();
        let [a, b, c, later] = [1, 1, 1, 2].map(|least| {
            Peer::fork(|link| link.send(value.wait_until(|&value| value >= least).unwrap()))
        });
        await_waiters(path, "value", 4);
        a.kill();
        b.stop();
        value.set(1).unwrap();
        assert_eq!(c.receive(), 1);
        assert_waits(&later);
        value.set(5).unwrap();
        b.signal(Signal::SIGCONT);
        assert_eq!([b.receive(), later.receive()], [5, 5]);
    });
}

#[test]
fn a_barrier_lets_nobody_ahead() {
    isolated(|path| {
        let arrivals = &shared_words(1)[0];
        crowd(4, |_| {
            let barrier = open(path).value::<u64>("barrier").unwrap();
            for round in 1..=500 {
                arrivals.fetch_add(1, Relaxed);
                barrier.update(|arrived| *arrived += 1).unwrap();
                barrier.wait_until(|&arrived| arrived >= 4 * round).unwrap();
                assert!((4 * round..4 * round + 4).contains(&arrivals.load(Relaxed)));
            }
        });
    });
}

#[test]
fn a_wait_for_a_change_ends_as_it_is_told_to() {
    isolated(|path| {
        let (value, start) = (open(path).value::<u64>("value").unwrap(), Instant::now());
        assert_eq!(value.wait_until_timeout(|_| false, A_WHILE).unwrap(), None);
        assert!(start.elapsed() >= A_WHILE);
        assert_eq!(value.wait_until_with(|_| true, Wait::NEVER).unwrap(), Some(0));
        assert!(!value.bytes().wait_changed(0, Wait::FOREVER.unless(&|| true)).unwrap());
        value.set(0).unwrap();
        assert!(value.bytes().wait_changed(0, Wait::NEVER).unwrap());
        assert!(object(path, "value").waiters.is_empty());
    });
}

#[test]
fn a_wait_can_be_interrupted_while_the_value_keeps_changing() {
    isolated(|path| {
        let (value, mut looks) = (open(path).value::<u64>("value").unwrap(), 0);
        let changed_meanwhile = |_: &u64| {
            looks += 1;
            value.set(looks).unwrap();
            looks == 100_000
        };
        let outcome = value.wait_until_with(changed_meanwhile, Wait::FOREVER.unless(&|| true));
        assert_eq!(outcome.unwrap(), None);
        let endless = |_: &u64| value.set(0).is_err();
        assert_eq!(value.wait_until_timeout(endless, A_WHILE / 10).unwrap(), None);
    });
}

#[test]
fn a_reader_writes_nothing() {
    isolated(|path| {
        let value = small(path, 8, 4).value::<[u64; 8]>("value").unwrap();
        value.set([7; 8]).unwrap();
        let reader = Peer::fork(|link| {
            let value = open(path).value::<[u64; 8]>("value").unwrap();
            link.pause(0);
            (0..1000).for_each(|_| assert_eq!(value.get().unwrap(), [7; 8]));
            link.pause(0);
        });
        reader.receive();
        let before = std::fs::read(path).unwrap();
        reader.pause(0);
        assert!(std::fs::read(path).unwrap() == before);
    });
}
