//! What the library promises under contention and kills, as `deltalock stress` sees it.

use crate::support::{Report, stress};

#[test]
fn eight_processes_enter_ten_million_times_by_both_paths() {
    let report = Report::of(&mut stress("--processes 8 --entries 10000000 --duration 0 --kills 0"));
    report.assert_clean();
    assert!(report.count("entries") >= 10_000_000, "{report:?}");
    for (path, least) in [("alpha_entries", 100_000), ("beta_entries", 100_000), ("revocations", 5)]
    {
        assert!(report.count(path) >= least, "too few {path}: {report:?}");
    }
    assert_eq!([report.count("kills"), report.count("recoveries")], [0, 0]);
}

/// In four runs, so that each keeps within the deadline on a busy machine.
#[test]
fn a_thousand_kills_in_every_role_are_survived_and_reported() {
    let reports = [3, 4, 6, 8].map(|processes| {
        let report =
            Report::of(&mut stress(&format!("--processes {processes} --kills 250 --duration 0")));
        report.assert_clean();
        report
    });
    let total = |path: &str| reports.iter().map(|report| report.count(path)).sum::<u64>();
    assert_eq!(total("kills"), 1000);
    for role in ["holder", "waiter", "resident", "revoker", "candidate", "leader"] {
        assert!(total(&format!("kills_by_role/{role}")) >= 25, "too few {role}s: {reports:?}");
    }
    assert!(total("messages") >= 1000 && total("redeliveries") >= 5, "{reports:?}");
    assert!(total("deaths_inside") >= 100, "{reports:?}");
    assert!(total("recoveries") >= 50 && total("takeovers") >= 25, "{reports:?}");
}

#[test]
fn the_other_safe_algorithms_survive_kills_and_a_missed_delta() {
    for algorithm in ["timed", "lynch-shavit", "lamport"] {
        let arguments = format!("--algorithm {algorithm} --delta 100ns --kills 30 --duration 0.3");
        let report = Report::of(&mut stress(&arguments));
        report.assert_clean();
        assert!(report.json["algorithm"] == algorithm && report.count("entries") > 0, "{report:?}");
        assert_eq!([report.count("delta_ns"), report.count("kills")], [100, 30]);
    }
}

#[test]
fn without_residents_all_entries_are_on_path_beta() {
    let report = Report::of(stress("--kills 24 --duration 0").env("DELTALOCK_RESIDENT", "0"));
    report.assert_clean();
    assert!(report.count("beta_entries") > 0, "{report:?}");
    assert_eq!([report.count("alpha_entries"), report.count("kills_by_role/resident")], [0, 0]);
}
