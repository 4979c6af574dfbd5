//! Kills, stops and lost leases.

use super::{ELECT, Host, LOCK, two_hosts};
use crate::support::*;
use Signal::{SIGINT, SIGKILL, SIGSTOP};

/// A holder, and a child of its command in another session. The child ends with the job's input.
fn family(host: &Host, words: &str) -> (Job, Entry, Pid) {
    let job = host.start(words, &format!("exec 9<&0; setsid cat <&9 & echo $!; {HOLD}"));
    let (child, entry) = (pid(&job.line()), job.entered());
    (job, entry, child)
}

/// A contender that says so, in place of its entry, if that process is still there.
fn successor(host: &Host, words: &str, old: Pid) -> Job {
    let alive = format!("grep -qs '^State:.[^ZX]' /proc/{old}/status");
    host.start(words, &format!("if {alive}; then echo overlap; fi; {HOLD}"))
}

#[test]
fn a_kill_frees_the_lease_at_once_and_after_the_commands_processes() {
    two_hosts(|cluster, a, b| {
        for words in [LOCK, ELECT] {
            for victim in 0..3 {
                let (job, entry, child) = family(a, words);
                let next = successor(b, words, child);
                cluster.await_contenders("name", 2);
                kill([job.process.pid(), entry.guardian, entry.command][victim], SIGKILL).unwrap();
                assert!(next.entered().owner_died);
                next.finish();
                await_end(job.process.pid());
                await_end(entry.guardian);
            }
            [a, b].iter().for_each(|host| drop(host.scene.run("remove name")));
        }
    });
}

#[test]
fn a_local_standby_frees_the_lease_only_when_the_survivors_are_gone() {
    two_hosts(|cluster, a, b| {
        let (job, entry, child) = family(a, LOCK);
        let next = successor(b, LOCK, child);
        cluster.await_contenders("name", 2);
        job.signal(SIGSTOP);
        await_stop(job.process.pid());
        kill(entry.guardian, SIGKILL).unwrap();
        job.signal(SIGKILL);

        let mut impatient = a.start(LOCK, HOLD);
        assert!(impatient.line().contains("waiting for processes that a killed holder"));
        impatient.signal(SIGINT);
        impatient.wait();
        let standby = a.start(LOCK, HOLD);
        next.assert_waits();
        drop(job);
        assert!(next.entered().owner_died);
        next.finish();
        assert!(!standby.entered().owner_died);
    });
}

#[test]
fn a_waiter_that_is_ended_leaves_no_key() {
    two_hosts(|cluster, a, b| {
        let _holder = a.holder(LOCK);
        for (signal, group) in [(SIGINT, true), (Signal::SIGTERM, false), (SIGKILL, false)] {
            let mut waiter = b.start(LOCK, HOLD);
            cluster.await_contenders("name", 2);
            let wrapper = waiter.process.pid();
            if group { killpg(wrapper, signal) } else { kill(wrapper, signal) }.unwrap();
            assert_eq!(waiter.wait(), -(signal as i32));
            cluster.await_contenders("name", 1);
        }
    });
}

#[test]
fn a_stopped_holders_command_ends_before_another_host_enters() {
    two_hosts(|_, a, b| {
        for stop_guardian in [true, false] {
            let (mut job, entry, child) = family(a, "lock --lease 2 name");
            let next = successor(b, LOCK, child);
            kill(if stop_guardian { entry.guardian } else { entry.command }, SIGSTOP).unwrap();
            assert!(next.entered().owner_died);
            assert!(job.line().contains("lost the lease"));
            assert_eq!(job.wait(), 75);
            next.finish();
        }
    });
}

#[test]
fn a_revoked_lease_ends_the_command() {
    two_hosts(|cluster, a, _| {
        let (mut job, _, child) = family(a, ELECT);
        let key = cluster.contenders("name").remove(0);
        cluster.ctl(&["lease", "revoke", key.rsplit('/').next().unwrap()]);
        assert_eq!(job.wait(), 75);
        assert_eq!(state(child), None);
    });
}
