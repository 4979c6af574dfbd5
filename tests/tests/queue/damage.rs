//! A queue whose words have been overwritten gives wrong messages at worst. It never panics or hangs.

use crate::support::*;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

#[test]
fn no_contents_make_a_queue_panic_or_hang() {
    isolated(|path| {
        let segment = Segment::options().threads(8).objects(4).data_bytes(4096).open(path).unwrap();
        let find = |marker: &[u8]| {
            let file = fs::read(path).unwrap();
            file.windows(marker.len()).position(|it| it == marker).unwrap() as u64
        };
        // The first object's data starts the data region, and the queue then takes its place.
        let probe = segment.temporary().mutex::<[u8; 8]>("probe").unwrap();
        *probe.acquire().unwrap() = *b"a marker";
        let start = find(b"a marker");
        drop(probe);
        let file = File::options().write(true).open(path).unwrap();

        for seed in 0..300 {
            let queue = segment.temporary().queue("jobs", 4, 16).unwrap();
            let bodies = [*b"first message..!", *b"second message.!", *b"third message..!"];
            bodies.iter().for_each(|body| queue.send(body).unwrap());
            let held = (queue.receive().unwrap(), queue.reserve(16).unwrap());
            let length = find(&bodies[2]) - start;
            assert!(length < 4096, "the queue is not where the probe was");

            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..random.u32(1..200) {
                let small = random.u64(..8);
                let words = [small, !small, random.u64(..8) << 16 | small, random.u64(..)];
                let word = words[random.usize(..4)].to_ne_bytes();
                file.write_all_at(&word, start + random.u64(..length / 8) * 8).unwrap();
            }
            eprintln!("seed {seed}");
            for turn in 0..8 {
                let _ = (queue.try_send(b"x"), queue.len(), queue.join_with(Wait::NEVER));
                if let Ok(Some(message)) = queue.receive_timeout(Duration::from_micros(20)) {
                    assert!(message.to_vec().len() <= 16);
                    if turn % 2 == 0 {
                        message.done();
                    }
                }
            }
            deltalock::internal::Inspector::open(path).unwrap().snapshot().unwrap();
            held.0.done();
            held.1.send();
        }
    });
}
