//! Hosts that run release 0.2.0, beside hosts that run this one.

use super::{Host, two_hosts};
use crate::support::*;

#[test]
#[ignore = "it needs the command of release 0.2.0, which .ci/etcd builds"]
fn both_releases_exclude_each_other_and_report_each_others_deaths() {
    let Some(released) = std::env::var_os("DELTALOCK_TEST_RELEASED") else {
        return skipped("DELTALOCK_TEST_RELEASED does not name the command of release 0.2.0");
    };
    two_hosts(|cluster, a, b| {
        let command = |host: &Host, program: &std::ffi::OsStr, words: &str| {
            let mut command = host.scene.program(program);
            command.args(words.split(' ')).env("DELTALOCK_ETCD", &host.endpoints);
            command
        };
        let (old, new) = (released.as_os_str(), BINARY.as_ref());
        for (verb, first, second) in
            [("lock", old, new), ("lock", new, old), ("elect", old, new), ("elect", new, old)]
        {
            let words = format!("{verb} --lease 5 {verb}");
            let start =
                |host, program| Job::start(command(host, program, &words).args(["-c", HOLD]));
            for victim in ["nobody", "command", "guardian"] {
                let holder = start(a, first);
                let entry = holder.entered();
                assert!(!entry.owner_died);
                Ran::of(&mut command(b, second, &format!("{verb} -n {verb} true"))).fails(1, &[]);
                let next = start(b, second);
                cluster.await_contenders(verb, 2);
                next.assert_waits();
                match victim {
                    "command" => kill(entry.command, Signal::SIGKILL).unwrap(),
                    "guardian" => kill(entry.guardian, Signal::SIGKILL).unwrap(),
                    _ => holder.finish(),
                }
                let after = next.entered();
                assert_eq!(after.owner_died, victim != "nobody", "{verb} {first:?} {victim}");
                assert!(after.token > entry.token);
                next.finish();
            }
        }
    });
}
