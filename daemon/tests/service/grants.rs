//! What is granted and what is refused, as the kernel reports it.

use crate::host::{become_user, deny_realtime};
use crate::support::*;

#[test]
fn an_unprivileged_command_gets_its_core_and_priority_and_status_shows_it() {
    if !privileged() {
        return;
    }
    let (site, core) = (Site::new(), cores()[1]);
    let _daemon = site.granting("");
    let child = site.pinned(&format!("--cpu {core} --priority 17"));
    let (policy, pid) = (libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, child.0.id());
    assert_eq!(scheduling(child.pid()), (Schedule { policy, priority: 17 }, vec![core]));
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    assert!(
        status.contains("CapEff:\t0000000000000000") && status.contains(&format!("Uid:\t{USER}"))
    );
    let listed = site.grants();
    let fields = ["pid", "tid", "core", "priority"].map(|field| &listed[0][field]);
    assert_eq!((listed.len(), json!(fields)), (1, json!([pid, pid, core, 17])));
    drop(child);
    until("the grant to end with its thread", || site.grants().is_empty());
}

#[test]
fn the_library_pins_only_its_thread_and_drop_restores_it() {
    isolated(|_| {
        if !privileged() {
            return;
        }
        let (site, cores) = (Site::new(), cores());
        let _daemon = site.granting("--max-priority 5");
        let peer = Peer::fork(|link| {
            become_user(USER);
            let work = || {
                let before = (Schedule { policy: libc::SCHED_BATCH, priority: 0 }, vec![cores[0]]);
                before.0.apply(gettid()).unwrap();
                set_affinity(gettid(), &before.1).unwrap();
                let pinned = site.request().cpu(cores[1]).pin().unwrap();
                assert_eq!(
                    (pinned.cpu(), pinned.priority(), pinned.is_held()),
                    (cores[1], 5, true)
                );
                assert_eq!(scheduling(gettid()), (Schedule::fifo(5), vec![cores[1]]));
                assert_eq!(scheduling(Pid::this()), (ORDINARY, cores.clone()));
                let again = site.request().pin().unwrap_err();
                assert!(
                    again.to_string().contains("already has core") && pinned.is_held(),
                    "{again}"
                );
                link.pause(gettid().as_raw() as u64);
                drop(pinned);
                assert_eq!(scheduling(gettid()), before);
                link.pause(0);
            };
            thread::scope(|scope| scope.spawn(work).join().unwrap());
        });
        let thread = peer.receive();
        assert_eq!(site.grants()[0]["tid"], thread);
        peer.pause(0);
        assert!(site.grants().is_empty());
        peer.send(0);
        peer.join();
    });
}

#[test]
fn grants_are_spread_over_the_cores() {
    if !privileged() {
        return;
    }
    let (site, cores) = (Site::new(), cores());
    let _daemon = site.granting("");
    let core = |child: &Running| affinity(child.pid()).unwrap()[0];
    let mut children: Vec<_> = (0..4).map(|_| site.pinned("")).collect();
    assert!(children.iter().map(core).eq([cores[0], cores[1], cores[0], cores[1]]));
    children.pop();
    assert_eq!(core(&site.pinned("")), cores[1]);
}

#[test]
fn a_core_outside_the_list_and_a_priority_out_of_range_are_refused() {
    if !privileged() {
        return;
    }
    let (site, cores) = (Site::new(), cores());
    let _daemon = site.daemon(&format!("--cpus {} --max-priority 7 --allow-user {USER}", cores[1]));
    for (flags, words) in [
        (format!("--cpu {}", cores[0]), format!("not among its --cpus; ask for {}", cores[1])),
        ("--cpu 99999".into(), "core 99999 is not among".into()),
        ("--priority 8".into(), "priority 8 is out of range; ask for 1 to 7".into()),
        ("--priority 0".into(), "ask for 1 to 7".into()),
    ] {
        fails(&mut site.deltalock_as(USER, "", &format!("pin {flags} touch ran")), 77, &words);
    }
    assert!(
        site.ask(&format!("pin {} any 263", gettid())).contains("priority 263 is out of range")
    );
    assert_eq!(scheduling(gettid()), (ORDINARY, cores));
    assert!(!site.0.file("ran").exists() && site.grants().is_empty());
    succeeds(&mut site.deltalock_as(USER, "", "pin --priority 7 true"));
}

#[test]
fn only_allowed_users_and_groups_may_ask() {
    if !privileged() {
        return;
    }
    let site = Site::new();
    let member = "--groups=1,2,61010";
    for (flags, user_may, member_may) in [
        ("", false, false),
        ("--group 61010", false, true),
        ("--group 61010 --allow-user 5,61001", true, false),
        ("--allow-group 61001", true, false),
        ("--allow-user 61001 --allow-group 9,61010", true, true),
    ] {
        let daemon = site.daemon(&format!("--cpus {} {flags}", cores()[0]));
        for (user, groups, may) in [
            (0, "", true),
            (USER, "", user_may),
            (STRANGER, member, member_may),
            (STRANGER, "", false),
        ] {
            let mut pin = site.deltalock_as(user, groups, "pin true");
            if may {
                succeeds(&mut pin);
            } else {
                fails(&mut pin, 77, &format!("user {user} is not allowed"));
            }
        }
        daemon.terminate();
    }
}

#[test]
fn without_cpus_nothing_is_granted_and_calibration_runs() {
    let site = Site::new();
    let _daemon = site.daemon("");
    fails(&mut site.deltalock("pin true"), 77, "start it with --cpus");
    assert!(matches!(site.request().pin(), Err(Error::PinRefused { .. })));
    assert_eq!(site.status()["delta"]["source"], "daemon");
}

#[test]
fn a_missing_or_foreign_daemon_is_an_error_that_names_the_socket() {
    let site = Site::new();
    fails(&mut site.deltalock("pin true"), 69, &format!("the daemon at {:?}", site.socket()));
    assert!(matches!(site.request().pin(), Err(Error::NoDaemon { .. })));

    let listener = std::os::unix::net::UnixListener::bind(site.socket()).unwrap();
    for (reply, words) in [
        (&b""[..], "it hung up"),
        (b"SSH-2.0\r\n", "another protocol"),
        (&[b'x'; 20_000], "another protocol"),
        (b"deltalock 1 0\ngranted lots\n", "another protocol"),
        (b"refused \x1b[2Jno\n", "refused:  [2Jno"),
    ] {
        thread::scope(|scope| {
            scope.spawn(|| listener.accept().unwrap().0.write_all(reply));
            let error = site.request().pin().unwrap_err().to_string();
            assert!(error.contains(words), "{error}");
        });
    }
}

#[test]
fn pin_becomes_its_command() {
    if !privileged() {
        return;
    }
    let site = Site::new();
    let _daemon = site.granting("");
    fails(site.deltalock("pin -- sh -c").arg("echo \"$0\" >&2; exit 42").arg("--cpu"), 42, "--cpu");
    fails(&mut site.deltalock("pin ./absent"), 69, "cannot run \"./absent\"");
    for trap in ["", "trap '' PIPE;"] {
        let script = format!(
            "{trap} grep SigIgn /proc/self/status; exec \"$0\" pin grep SigIgn /proc/self/status"
        );
        let masks = succeeds(site.command("sh").args(["-c", &script, BINARY]));
        assert_eq!(masks.lines().next(), masks.lines().nth(1));
    }
}

fn is_degraded(site: &Site, command: &mut Command, why: &str) {
    let daemon = site.start(command);
    assert!(
        daemon.log().lines().any(|line| line.contains("WARN degraded: ") && line.contains(why))
    );
    let status = site.status();
    assert_eq!([&status["verdict"], &status["delta"]["source"]], ["degraded", "daemon"]);
    assert_eq!(status["scheduling"]["realtime"], false);
    let screen = String::from_utf8(Running::output(&mut site.deltalock("status")).stdout).unwrap();
    assert!(screen.starts_with("degraded") && screen.contains(why), "{screen}");
    fails(&mut site.deltalock("pin true"), 77, why);
    daemon.terminate();
}

#[test]
fn without_the_capability_the_daemon_runs_degraded_and_says_why() {
    let (site, words) = (Site::new(), format!("daemon --cpus {}", cores()[0]));
    let mut command = if nix::unistd::geteuid().is_root() {
        site.deltalock_as(SERVICE, "", &words)
    } else if thread::spawn(|| Schedule::fifo(1).apply(gettid())).join().unwrap().is_err() {
        site.deltalock(&words)
    } else {
        return skipped("this user is allowed SCHED_FIFO");
    };
    is_degraded(&site, &mut command, "lacks CAP_SYS_NICE");
}

#[test]
fn a_denial_in_spite_of_the_capability_is_explained_too() {
    if !privileged() {
        return;
    }
    let (site, words) = (Site::new(), format!("daemon --cpus {}", cores()[0]));
    let mut command = site.deltalock(&words);
    deny_realtime(&mut command);
    is_degraded(&site, &mut command, "no real-time budget");

    if !Running::output(site.command("unshare").args(["-r", "true"])).status.success() {
        return skipped("it needs user namespaces");
    }
    let mut command = site.command("unshare");
    is_degraded(&site, command.args(["-r", BINARY]).args(words.split(' ')), "user namespace");
}

#[test]
fn lock_and_elect_hand_a_grant_on_to_their_command() {
    if !privileged() {
        return;
    }
    let (site, core) = (Site::new(), cores()[1]);
    let _daemon = site.granting("");
    let socket = site.socket();
    let pin = format!("pin --cpu {core} --priority 9 --socket {} {BINARY}", socket.display());
    let mut command = site.deltalock(&format!("{pin} lock a {BINARY} elect b cat /proc/self/stat"));
    let stat = succeeds(command.env_remove("DELTALOCK_SOCKET"));
    // The last core, the real-time priority and the policy.
    assert!(stat.split(' ').skip(38).take(3).eq([&*core.to_string(), "9", "1"]), "{stat}");

    let wrapper = Running::spawn(&mut site.deltalock(&format!("{pin} lock a sleep 100")));
    until("the command alone to have a grant", || {
        matches!(&site.grants()[..], [grant] if grant["pid"] != wrapper.pid().as_raw())
            && scheduling(wrapper.pid()) == (ORDINARY, cores())
    });
}
