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

#[test]
fn killing_wrapper_and_guardian_together_ends_the_commands_children() {
    two_hosts(|_, a, _| {
        if !a.scene.has("setsid") {
            return;
        }
        // A new session has no terminal, whether or not the tests run on one.
        let start = |script: &str| {
            let mut command = a.scene.program("setsid");
            command.args(["--wait", BINARY]).args(LOCK.split(' ')).args(["-c", script]);
            Job::start(command.env("DELTALOCK_ETCD", &a.endpoints))
        };
        let background = "exec 9<&0; cat <&9 & echo $!";
        let mut finished = start(background);
        let spared = pid(&finished.line());
        assert_eq!(finished.wait(), 0);

        let job = start(&format!("{background}; {HOLD}"));
        let (child, entry) = (pid(&job.line()), job.entered());
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", entry.guardian)).unwrap();
        let wrapper = pid(stat.rsplit_once(") ").unwrap().1.split(' ').nth(1).unwrap());
        kill(wrapper, SIGSTOP).unwrap();
        await_stop(wrapper);
        kill(entry.guardian, SIGKILL).unwrap();
        kill(wrapper, SIGKILL).unwrap();
        await_end(child);
        assert!(state(spared).is_some());
    });
}

#[test]
fn a_waiter_says_that_etcd_is_down_and_goes_on_when_it_is_back() {
    two_hosts(|cluster, a, b| {
        let (holder, _) = a.holder(LOCK);
        let mut command = b.command(LOCK);
        let waiter = Job::start(command.env("ETCDCTL_COMMAND_TIMEOUT", "1S").args(["-c", HOLD]));
        cluster.await_contenders("name", 2);
        cluster.kill(0);
        let line = waiter.line();
        assert!(line.contains("cannot reach etcd") && line.ends_with("still trying"), "{line}");
        cluster.revive();
        holder.finish();
        assert!(!waiter.entered().owner_died);
    });
}
