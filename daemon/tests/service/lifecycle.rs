//! Starting and stopping, and what the daemon tells its service manager.

use crate::support::*;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};

#[test]
fn signals_stop_it_cleanly_and_only_the_segment_is_left() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let site = Site::new();
        let mut daemon = site.daemon("");
        daemon.process.signal(signal);
        assert!(daemon.process.wait().success());
        daemon.logs(&format!("stopping on {signal}"));
        let status = site.status();
        assert_eq!([&status["daemon"]["state"], &status["delta"]["source"]], ["stopped", "daemon"]);
        assert_eq!(fs::read_dir(site.0.dir()).unwrap().count(), 2, "the segment and the log");
    }
}

#[test]
fn a_second_daemon_on_the_segment_or_the_socket_is_refused_and_the_first_goes_on() {
    let site = Site::new();
    let first = site.daemon("");
    fails(&mut site.deltalock("daemon"), 75, "another daemon is already running");
    fails(&mut site.deltalock("daemon --socket ./other"), 75, "another daemon is already running");
    fails(&mut site.deltalock("daemon --segment ./other"), 73, "another daemon is using it");
    assert_eq!(site.status()["daemon"]["pid"], first.process.0.id());
    assert_eq!(site.ask(&format!("release {}", gettid())), "released");
    first.freeze();
    fails(&mut site.deltalock("daemon"), 75, "another daemon is already running");
    first.kill();
    let _next = site.daemon("");
    assert_eq!(site.ask(&format!("release {}", gettid())), "released");
}

#[test]
fn files_that_are_not_its_own_are_left_as_they_were() {
    for (name, status, words) in [
        ("segment", 65, "not a deltalock segment"),
        ("socket", 73, "not a socket"),
        ("socket.grants", 73, "not this user's list of grants"),
    ] {
        let site = Site::new();
        fs::write(site.0.file(name), "precious").unwrap();
        fails(&mut site.deltalock("daemon"), status, words);
        assert_eq!(fs::read(site.0.file(name)).unwrap(), b"precious");
    }
    let site = Site::new();
    let _listener = UnixListener::bind(site.socket()).unwrap();
    fails(&mut site.deltalock("daemon"), 73, "it is in use");
    fails(site.deltalock("daemon --socket").arg("x".repeat(200)), 73, "over 107 bytes");

    let site = Site::new();
    fs::write(site.0.file("socket.grants"), "").unwrap();
    fs::set_permissions(site.0.file("socket.grants"), fs::Permissions::from_mode(0o666)).unwrap();
    fails(&mut site.deltalock("daemon"), 73, "not this user's list of grants");
}

#[test]
fn it_follows_a_replaced_segment_and_never_makes_a_second_beside_one_in_use() {
    let site = Site::new();
    let daemon = site.daemon("--interval 50ms --mode 640");
    succeeds(&mut site.deltalock("init --segment ./new"));
    let inode = site.0.file("new").metadata().unwrap().ino();
    fs::rename(site.0.file("new"), site.0.segment()).unwrap();
    until("the new file to get Δ", || site.status()["delta"]["source"] == "daemon");
    assert_eq!(site.segment_file().metadata().unwrap().ino(), inode);

    let holder = Running::spawn(&mut site.deltalock("lock jobs sleep 100"));
    until("a holder", || site.status()["objects"][0]["holders"][0].is_object());
    fs::remove_file(site.0.segment()).unwrap();
    daemon.logs("deleted or replaced while in use");
    assert!(!site.0.file("segment").exists());
    drop(holder);
    until("a new segment", || site.status()["daemon"]["running"] == true);
    assert_eq!(site.segment_file().metadata().unwrap().mode() & 0o777, 0o640);
}

fn next(socket: &UnixDatagram) -> String {
    let mut bytes = [0; 1024];
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    let len = socket.recv(&mut bytes).unwrap();
    String::from_utf8(bytes[..len].to_vec()).unwrap()
}

#[test]
fn readiness_the_watchdog_and_stopping_reach_a_notify_socket() {
    for is_abstract in [false, true] {
        let site = Site::new();
        let path = site.0.file("notify").display().to_string();
        let (name, address) = match is_abstract {
            true => (format!("@{path}"), SocketAddr::from_abstract_name(&path)),
            false => (path.clone(), SocketAddr::from_pathname(&path)),
        };
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        let mut command = site.deltalock("daemon --log off");
        let mut daemon =
            Running::spawn(command.env("NOTIFY_SOCKET", name).env("WATCHDOG_USEC", "30000"));
        assert!(next(&manager).starts_with("READY=1\nSTATUS=Δ "));

        // Frozen at readiness, it has both published and bound.
        daemon.signal(Signal::SIGSTOP);
        assert_eq!(site.status()["delta"]["source"], "daemon");
        UnixStream::connect(site.socket()).unwrap();
        daemon.signal(Signal::SIGCONT);

        // At the heartbeat's pace, this many pings would outlast the deadline.
        let (start, _stalled) = (Instant::now(), site.connect());
        for _ in 0..70 {
            while next(&manager) != "WATCHDOG=1\n" {}
        }
        assert!(start.elapsed() < DEADLINE);
        manager.set_nonblocking(true).unwrap();
        while manager.recv(&mut [0]).is_ok() {}
        manager.set_nonblocking(false).unwrap();
        daemon.signal(Signal::SIGTERM);
        while next(&manager) != "STOPPING=1\n" {}
        assert!(daemon.wait().success());
    }
}

#[test]
fn a_manager_that_does_not_read_or_a_closed_log_does_not_stop_it() {
    let site = Site::new();
    let _manager = UnixDatagram::bind(site.0.file("notify")).unwrap();
    let mut command = site.deltalock("daemon");
    let daemon = site
        .start(command.env("NOTIFY_SOCKET", site.0.file("notify")).env("WATCHDOG_USEC", "1000"));
    daemon.logs("cannot notify the service manager");
    assert_eq!(site.ask(&format!("release {}", gettid())), "released");
    daemon.terminate();

    let (_, unread) = std::io::pipe().unwrap();
    let mut daemon = Running::spawn(site.deltalock("daemon").stderr(unread));
    until("the daemon", || site.status()["daemon"]["state"] == "running");
    assert!(site.ask("nonsense").starts_with("refused"));
    daemon.signal(Signal::SIGTERM);
    assert!(daemon.wait().success());
}

#[test]
fn the_journal_gets_priorities_and_no_timestamps() {
    let site = Site::new();
    succeeds(&mut site.deltalock("init"));
    let (journal, stream) = UnixStream::pair().unwrap();
    let stat = nix::sys::stat::fstat(&stream).unwrap();
    let mut command = site.deltalock("daemon --mode 666");
    command.env("JOURNAL_STREAM", format!("{}:{}", stat.st_dev, stat.st_ino));
    let _daemon = Running::spawn(command.stderr(std::os::fd::OwnedFd::from(stream)));
    journal.set_read_timeout(Some(DEADLINE)).unwrap();
    let mut lines = BufReader::new(journal).lines().map(Result::unwrap);
    let path = site.0.file("segment");
    assert_eq!(lines.next().unwrap(), format!("<6>using segment {path:?}"));
    assert!(lines.next().unwrap().starts_with(&format!("<4>{path:?} keeps its mode 600")));
}

#[test]
fn every_flag_has_a_variable_that_the_example_file_lists_and_a_flag_overrides() {
    let site = Site::new();
    let help = succeeds(&mut site.deltalock("daemon -h"));
    let example = include_str!("../../../systemd/deltalock.env");
    let flags: Vec<_> =
        help.lines().filter_map(|line| line.trim().strip_prefix("--")?.split(' ').next()).collect();
    assert!(flags.len() > 10, "{help}");
    for flag in flags {
        let variable = format!("DELTALOCK_{}", flag.to_uppercase().replace('-', "_"));
        assert!(
            help.contains(&variable) && example.contains(&format!("\n#{variable}=")),
            "{variable}"
        );
    }
    let mut command = site.deltalock("daemon --margin 3");
    let _daemon =
        site.start(command.env("DELTALOCK_MARGIN", "5").env("DELTALOCK_QUANTILE", "0.75"));
    let delta = &site.status()["delta"];
    assert_eq!([&delta["margin"], &delta["quantile"]], [3.0, 0.75]);
}
