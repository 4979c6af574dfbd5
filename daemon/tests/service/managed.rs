//! The daemon and `elect` beside a stand-in for systemd's notification socket.

use crate::support::*;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::ExitStatusExt;

const EXAMPLE: &str = include_str!("../../../systemd/examples/scheduler@.service");

struct Manager(UnixDatagram, std::path::PathBuf);

impl Manager {
    fn new(site: &Site, name: &str) -> Self {
        let path = site.0.file(name);
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o777)).unwrap();
        Self(socket, path)
    }

    fn over<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("NOTIFY_SOCKET", &self.1)
    }

    fn hears(&self) -> String {
        let mut message = [0; 4096];
        let length = self.0.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into()
    }
}

#[test]
fn sighup_stops_the_daemon_only_outside_a_service() {
    let site = Site::new();
    let manager = Manager::new(&site, "notify");
    let daemon = site.start(manager.over(&mut site.deltalock("daemon")));
    daemon.process.signal(Signal::SIGHUP);
    daemon.logs("ignoring SIGHUP");
    assert_eq!(site.status()["daemon"]["running"], true);
    daemon.terminate();

    let mut daemon = site.daemon("");
    daemon.process.signal(Signal::SIGHUP);
    assert!(daemon.process.wait().success());
}

fn is_not_retried(status: i32) -> bool {
    let unit = include_str!("../../../systemd/deltalock.service");
    let list = unit.lines().find_map(|line| line.strip_prefix("RestartPreventExitStatus="));
    list.unwrap().split(' ').any(|listed| listed == status.to_string())
}

#[test]
fn a_segment_of_another_user_gives_a_remedy_that_works() {
    if !privileged() {
        return;
    }
    let site = Site::new();
    let manager = Manager::new(&site, "notify");
    succeeds(&mut site.deltalock_as(USER, "", "lock job true"));
    let mut daemon = site.deltalock_as(SERVICE, "", "daemon");
    fails(manager.over(&mut daemon), 77, "Permission denied");
    let status = manager.hears();
    assert!(status.starts_with("STATUS=") && is_not_retried(77));
    assert!(status.contains(&format!("delete {:?}", site.0.segment())), "{status}");
    fs::remove_file(site.0.segment()).unwrap();
    site.start(&mut daemon).terminate();
}

#[test]
fn a_read_only_directory_names_the_setting() {
    if !privileged() {
        return;
    }
    let site = Site::new();
    let directory = site.0.file("srv");
    fs::create_dir(&directory).unwrap();
    let script = r#"mount -t tmpfs -o ro none "$1" && exec "$0" daemon --segment "$1/segment""#;
    let mut command = site.command("unshare");
    command.args(["-m", "sh", "-c", script, BINARY]).arg(&directory);
    fails(&mut command, 73, &format!("ReadWritePaths={directory:?}"));
    assert!(is_not_retried(73));
}

#[test]
fn the_example_unit_s_command_reports_a_standby_and_stops_cleanly() {
    let site = Site::new();
    let line = EXAMPLE.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/deltalock "));
    let words = line.unwrap().replace("/usr/local/bin/scheduler", "sleep 100");
    let start = |instance: &str| {
        let manager = Manager::new(&site, instance);
        (Running::spawn(manager.over(&mut site.deltalock(&words.replace("%i", instance)))), manager)
    };
    let (mut a, a_manager) = start("a");
    assert_eq!(a_manager.hears(), "STATUS=Leading\n");
    let (_b, b_manager) = start("b");
    assert_eq!(b_manager.hears(), "READY=1\nSTATUS=Standing by\n");
    a.signal(Signal::SIGTERM);
    // systemd counts a death by SIGTERM as clean, which is how it ends before its command starts.
    let status = a.wait();
    assert!(status.code() == Some(143) || status.signal() == Some(libc::SIGTERM), "{status}");
    assert!(EXAMPLE.contains("\nSuccessExitStatus=143\n"));
    assert_eq!(b_manager.hears(), "STATUS=Leading\n");
    assert_eq!(succeeds(&mut site.deltalock("leader scheduler")), "b\n");

    if installed("systemd-analyze") {
        let unit = site.0.file("scheduler.service");
        fs::write(&unit, EXAMPLE.replace("/usr/bin/deltalock", BINARY)).unwrap();
        succeeds(Command::new("systemd-analyze").args(["verify", "--man=no"]).arg(&unit));
    }
}
