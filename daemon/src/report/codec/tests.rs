use super::*;
use crate::report::{Pinning, Scheduling};

fn sample() -> Report {
    let moment = |n| Moment { unix_ns: n, monotonic_ns: n + 1, clock: n + 2 };
    Report {
        pid: 812,
        pid_namespace: 4_026_531_836,
        started: moment(10),
        heartbeat: moment(20),
        heartbeat_interval: Duration::from_secs(2),
        stopped_cleanly: true,
        calibration: Some(Calibration {
            delta_ns: 1_800,
            measured: moment(30),
            interval: Duration::from_secs(60),
            quantile: 0.999,
            quantile_ns: 600,
            margin: 2.0,
            adaptation: 1.5,
            recent_timed_writes: 900,
            recent_timing_failures: 9,
            steps_ns: [35, 80, 200, 600, 9_000],
            worst_stall_ns: 156_000,
            samples: 1_200_000,
            cores: vec![0, 1, 9],
        }),
        scheduling: Scheduling {
            realtime: false,
            memory_locked: true,
            degraded: Some("no budget".into()),
        },
        pinning: Pinning {
            cores: vec![2, 1023],
            max_priority: 50,
            grants: vec![GrantedThread { pid: 4_194_304, tid: 7, core: 1023, priority: 99 }],
            unlisted_grants: 3,
        },
    }
}

fn sealed(mut area: Vec<u8>) -> Vec<u8> {
    area.resize(ROOM, 0);
    let sum = checksum(&area[CHECKSUM..]);
    area[..CHECKSUM].copy_from_slice(&sum);
    area
}

#[test]
fn a_report_comes_back_as_it_was_written() {
    for report in [sample(), Report::default()] {
        assert_eq!(Report::decode(&report.encode()), Ok(report));
    }
    let room = size_of::<deltalock_layout::Health>()
        - std::mem::offset_of!(deltalock_layout::Health, report);
    assert_eq!(sample().encode().len(), room);
    assert_eq!(Report::decode(&[0; ROOM]), Err(Unreadable::Blank));
}

#[test]
fn the_bytes_are_those_of_the_reference() {
    let area = sample().encode();
    let word = |at: usize| u64::from_le_bytes(area[at..at + 8].try_into().unwrap());
    let words = |at: usize, count: usize| (0..count).map(|i| word(at + 8 * i)).collect::<Vec<_>>();
    assert_eq!(area[8..14], [1, 0, 1, 0, 96, 0]);
    assert_eq!(words(14, 12), [812, 4_026_531_836, 5, 10, 11, 12, 20, 21, 22, 2e9 as u64, 50, 4]);
    assert_eq!(area[110..114], [2, 0, 144, 0]);
    let [quantile, margin, adaptation] = [0.999, 2.0, 1.5].map(f64::to_bits);
    assert_eq!(words(114, 9), [1_800, 30, 31, 32, 6e10 as u64, quantile, 600, margin, adaptation]);
    assert_eq!(words(186, 9), [900, 9, 35, 80, 200, 600, 9_000, 156_000, 1_200_000]);
    assert_eq!(&area[258..281], b"\x03\0\x02\0\x03\x02\x04\0\x09\0no budget\x05\0\x80\0");
    assert_eq!(area[409..427], [6, 0, 12, 0, 0, 0, 64, 0, 7, 0, 0, 0, 255, 3, 99, 0, 0, 0]);
}

#[test]
fn what_does_not_fit_is_cut_and_the_grants_are_still_counted() {
    let mut report = sample();
    report.scheduling.degraded = Some("日".repeat(500));
    report.calibration.as_mut().unwrap().cores = (0..5000).collect();
    report.pinning.grants = vec![report.pinning.grants[0]; 1000];
    let read = Report::decode(&report.encode()).unwrap();
    assert_eq!(read.scheduling.degraded, Some("日".repeat(106)));
    assert_eq!(read.calibration.unwrap().cores.len(), MOST_CORES);
    assert_eq!((read.pinning.grants.len(), read.pinning.total_grants()), (9, 1003));
}

#[test]
fn no_flipped_bit_or_torn_write_passes_for_a_report() {
    let (old, new) = (sample().encode(), Report::new(Duration::from_secs(1)).encode());
    for bit in 0..ROOM * 8 {
        let mut bad = old.clone();
        bad[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(Report::decode(&bad), Err(Unreadable::Corrupt), "bit {bit}");
    }
    for cut in 0..ROOM {
        let torn = [&new[..cut], &old[cut..]].concat();
        assert!(torn == old || torn == new || Report::decode(&torn).is_err(), "byte {cut}");
    }
}

#[test]
fn a_later_release_may_add_sections_and_words() {
    let report = Report { pid: 5, heartbeat_interval: Duration::from_secs(1), ..Report::default() };
    let mut area = report.encode()[..10].to_vec();
    put(&mut area, 77, b"news");
    put(&mut area, tag::DAEMON, &[report.daemon_words(), vec![9; 16]].concat());
    assert_eq!(Report::decode(&sealed(area.clone())), Ok(report));
    area[8] = 2;
    assert_eq!(Report::decode(&sealed(area)), Err(Unreadable::Newer(2)));
}

#[test]
fn garbage_with_a_right_checksum_is_read_or_refused() {
    let (mut random, mut read) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..3000 {
        let mut area = sample().encode();
        for _ in 0..random.usize(1..20) {
            area[random.usize(CHECKSUM..440)] = random.u8(..);
        }
        if let Ok(report) = Report::decode(&sealed(area)) {
            assert_eq!(report.encode().len(), ROOM);
            assert!(report.calibration.is_none_or(|c| c.margin.is_finite() && c.quantile >= 0.0));
            read += 1;
        }
    }
    assert!((300..2900).contains(&read), "{read}");
}
