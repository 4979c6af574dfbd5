//! A grant, and its undoing, reach the caller's own thread and no other.

use crate::host::{become_user, in_pid_namespace, sleeper_with_id};
use crate::support::*;

#[test]
fn another_process_s_thread_can_be_neither_pinned_nor_released() {
    isolated(|_| {
        if !privileged() {
            return;
        }
        let site = Site::new();
        let daemon = site.granting("");
        let (grantee, roots) = (site.pinned(""), gettid());
        let same_user = Peer::fork(|link| {
            become_user(USER);
            link.pause(0);
        });
        same_user.receive();
        Peer::fork(|_| {
            become_user(USER);
            for other in
                [roots, same_user.pid, grantee.pid(), daemon.process.pid(), Pid::from_raw(0)]
            {
                for request in [format!("pin {other} any any"), format!("release {other}")] {
                    assert!(site.ask(&request).contains("only its own threads"), "{request}");
                }
            }
        })
        .join();
        assert_eq!([roots, same_user.pid].map(scheduling), [(); 2].map(|()| (ORDINARY, cores())));
        assert_eq!(scheduling(grantee.pid()).0, Schedule::fifo(10));
    });
}

#[test]
fn a_child_cannot_use_its_parent_s_connection() {
    isolated(|_| {
        let site = Site::new();
        let _daemon = site.daemon("");
        let ((mut stream, nonce), parent) = (site.connect(), gettid());
        Peer::fork(|_| {
            stream.write_all(format!("{nonce} release {parent}\n").as_bytes()).unwrap();
            assert_eq!(line(&stream), "refused the request is not from the process that connected");
        })
        .join();
    });
}

#[test]
fn a_caller_in_another_pid_namespace_gets_its_own_thread_pinned() {
    isolated(|_| {
        if !privileged() {
            return;
        }
        let (site, core) = (Site::new(), cores()[1]);
        let _daemon = site.granting("");
        let outside = gettid();
        let peer = in_pid_namespace(|link| {
            become_user(USER);
            let work = || {
                assert_eq!(gettid().as_raw(), 2);
                assert!(
                    site.ask(&format!("pin {outside} any any")).contains("only its own threads")
                );
                let pinned = site.request().cpu(core).priority(4).pin().unwrap();
                assert_eq!(scheduling(gettid()), (Schedule::fifo(4), vec![core]));
                assert_eq!(scheduling(Pid::this()).0, ORDINARY);
                link.pause(0);
                drop(pinned);
                assert_eq!(scheduling(gettid()), (ORDINARY, cores()));
            };
            thread::scope(|scope| scope.spawn(work).join().unwrap());
        });
        peer.receive();
        let listed = Pid::from_raw(site.grants()[0]["tid"].as_i64().unwrap() as i32);
        assert_eq!(scheduling(listed), (Schedule::fifo(4), vec![core]));
        peer.send(0);
        peer.join();
    });
}

#[test]
fn a_daemon_that_cannot_see_its_caller_refuses() {
    isolated(|_| {
        if !privileged() {
            return;
        }
        let site = Site::new();
        let peer = in_pid_namespace(|link| {
            let _daemon = site.granting("");
            link.pause(0);
        });
        peer.receive();
        fails(&mut site.deltalock("pin true"), 77, "cannot see the caller");
        peer.send(0);
        peer.join();

        // Here /proc is still the outer namespace's, and its ids would name other threads.
        let mut command = site.command("unshare");
        command.args([
            "--pid",
            "--kill-child",
            BINARY,
            "daemon",
            "--cpus",
            &cores()[0].to_string(),
        ]);
        site.start(&mut command).logs("degraded: /proc does not show this PID namespace");
    });
}

/// Runs where ids can be chosen, and where every process ends with the test.
fn with_own_ids(body: impl FnOnce(&Site)) {
    isolated(|_| {
        if privileged() {
            let site = Site::new();
            in_pid_namespace(|_| body(&site)).join();
        }
    });
}

#[test]
fn an_id_recycled_after_connecting_does_not_redirect_the_grant() {
    with_own_ids(|site| {
        let daemon = site.granting("");
        daemon.freeze();
        let caller = Peer::fork(|link| {
            let mut stream = UnixStream::connect(site.socket()).unwrap();
            // Without the nonce, this request would wait in the queue under the right credentials.
            stream.write_all(format!("0 pin {} any any\n", gettid()).as_bytes()).unwrap();
            let second = UnixStream::connect(site.socket()).unwrap();
            let (id, keep) = (gettid(), || nix::sys::prctl::set_pdeathsig(None).unwrap());
            let survivor = Peer::fork(|parent| {
                keep();
                parent.send(0);
                let nonce = line(&second).replace("deltalock 1 ", "");
                (&second).write_all(format!("{nonce} pin {id} any any\n").as_bytes()).unwrap();
                let answers =
                    BufReader::new(&stream).lines().nth(1).unwrap().unwrap() + &line(&second);
                link.send(answers.matches("refused the request").count() as u64);
            });
            survivor.receive();
            std::mem::forget(survivor);
        });
        let id = caller.pid;
        nix::sys::wait::waitpid(id, None).unwrap();
        sleeper_with_id(id);
        daemon.process.signal(Signal::SIGCONT);
        assert_eq!(caller.receive(), 2);
        assert_eq!(scheduling(id), (ORDINARY, cores()));
    });
}

/// Ends a grantee, and gives its id, policy and core to a process that the daemon must leave alone.
fn replace(grantee: Running) -> (Pid, (Schedule, Vec<usize>)) {
    let (id, granted) = (grantee.pid(), scheduling(grantee.pid()));
    // The kernel keeps start times in hundredths of a second.
    thread::sleep(Duration::from_millis(20));
    drop(grantee);
    sleeper_with_id(id);
    granted.0.apply(id).unwrap();
    set_affinity(id, &granted.1).unwrap();
    (id, granted)
}

#[test]
fn a_recycled_id_does_not_redirect_the_undoing() {
    with_own_ids(|site| {
        let daemon = site.granting("");
        let grantee = site.pinned("");
        daemon.freeze();
        let (id, own) = replace(grantee);
        daemon.process.signal(Signal::SIGCONT);
        daemon.logs("the thread is gone");
        daemon.terminate();
        assert_eq!(scheduling(id), own);
    });
}

#[test]
fn a_restarted_daemon_does_not_adopt_a_recycled_id() {
    with_own_ids(|site| {
        let daemon = site.granting("");
        let grantee = site.pinned("");
        daemon.kill();
        let (id, own) = replace(grantee);
        let daemon = site.granting("");
        assert!(site.grants().is_empty());
        daemon.terminate();
        assert_eq!(scheduling(id), own);
    });
}
