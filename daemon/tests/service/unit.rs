//! The files in `systemd/`.

use crate::support::*;

const UNIT: &str = include_str!("../../../systemd/deltalock.service");
const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../systemd");
const INSTALLED: &str = "/usr/bin/deltalock";

fn settings(key: &str) -> impl Iterator<Item = &'static str> {
    UNIT.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix('='))
}

fn setting(key: &str) -> &'static str {
    settings(key).next().expect(key)
}

#[test]
fn systemd_finds_no_fault_and_rates_it_3_or_better() {
    if !installed("systemd-analyze") {
        return;
    }
    let site = Site::new();
    let unit = site.0.file("deltalock.service");
    fs::write(&unit, UNIT.replace(INSTALLED, BINARY)).unwrap();
    let verify =
        Running::output(Command::new("systemd-analyze").args(["verify", "--man=no"]).arg(&unit));
    let complaints = String::from_utf8_lossy(&verify.stderr);
    assert!(verify.status.success() && !complaints.contains("deltalock"), "{verify:?}");
    succeeds(
        Command::new("systemd-analyze")
            .args(["security", "--offline=true", "--threshold=30"])
            .arg(&unit),
    );
}

#[test]
fn sysusers_and_tmpfiles_make_the_account_and_the_directory_in_a_scratch_root() {
    if !(privileged() && installed("systemd-sysusers") && installed("systemd-tmpfiles")) {
        return;
    }
    let root = Scratch::new();
    fs::create_dir(root.file("etc")).unwrap();
    let option = format!("--root={}", root.dir().display());
    succeeds(
        Command::new("systemd-sysusers")
            .args([&option, &format!("{DIRECTORY}/deltalock.sysusers")]),
    );
    succeeds(Command::new("systemd-tmpfiles").args([
        &option,
        "--create",
        &format!("{DIRECTORY}/deltalock.tmpfiles"),
    ]));
    let id = |file, name| {
        let table = fs::read_to_string(root.file(file)).unwrap();
        let entry = table.lines().find_map(|line| line.strip_prefix(&format!("{name}:x:")));
        entry.unwrap().split(':').next().unwrap().parse::<u32>().unwrap()
    };
    let socket = root.file(&deltalock::internal::DEFAULT_SOCKET[1..]);
    let made = socket.parent().unwrap().metadata().unwrap();
    assert_eq!(
        (made.uid(), made.gid()),
        (id("etc/passwd", setting("User")), id("etc/group", setting("Group")))
    );
    assert!(socket.parent().unwrap().ends_with(setting("RuntimeDirectory")));
}

/// The unit's command, environment, umask and capabilities, with a number for its account and the
/// site's segment.
fn service(site: &Site, tracer: &[&str]) -> Command {
    let capabilities = |key| setting(key).to_lowercase().replace("cap_", "+").replace(' ', ",");
    let (ambient, bounding) =
        (capabilities("AmbientCapabilities"), capabilities("CapabilityBoundingSet"));
    let options = format!(
        "--no-new-privs --inh-caps=-all,{ambient} --ambient-caps={ambient} --bounding-set=-all,{bounding}"
    );
    let inner =
        site.deltalock_as(SERVICE, &options, setting("ExecStart").strip_prefix(INSTALLED).unwrap());
    let mut command = site.command("sh");
    command.args(["-c", &format!("umask {}; exec \"$@\"", setting("UMask")), "sh"]);
    command.args(tracer).arg(inner.get_program()).args(inner.get_args());
    for assignment in settings("Environment") {
        let (name, value) = assignment.split_once('=').unwrap();
        if name != "DELTALOCK_SEGMENT" {
            command.env(name, value.replace(setting("Group"), &SERVICE.to_string()));
        }
    }
    command.env("DELTALOCK_CPUS", cores()[1].to_string());
    command
}

#[test]
fn the_unit_s_command_serves_its_group_and_root_with_only_the_unit_s_capabilities() {
    if !privileged() {
        return;
    }
    let site = Site::new();
    let daemon = site.start(&mut service(&site, &[]));
    let process = fs::read_to_string(format!("/proc/{}/status", daemon.process.pid())).unwrap();
    assert!(
        process.contains("CapEff:\t0000000000804000")
            && process.contains(&format!("Uid:\t{SERVICE}"))
    );
    assert_eq!(site.status()["verdict"], "healthy", "{}", daemon.log());

    let member = format!("--groups={SERVICE}");
    for (user, groups) in [(USER, &*member), (0, "")] {
        succeeds(&mut site.deltalock_as(user, groups, "lock jobs true"));
        let stat =
            succeeds(&mut site.deltalock_as(user, groups, "pin --priority 9 cat /proc/self/stat"));
        // The last core, the real-time priority and the policy.
        assert!(
            stat.split(' ').skip(38).take(3).eq([&*cores()[1].to_string(), "9", "1"]),
            "{stat}"
        );
    }
    fails(&mut site.deltalock_as(STRANGER, "", "lock jobs true"), 77, "Permission denied");
    fails(&mut site.deltalock_as(STRANGER, "", "pin true"), 77, "is not allowed");
    daemon.terminate();
}

/// The system calls in one of systemd's groups, or the one call of that name.
fn calls(name: &str, groups: &str) -> Vec<String> {
    if !name.starts_with('@') {
        return vec![name.into()];
    }
    let members =
        groups.lines().skip_while(|&line| line != name).skip(1).take_while(|line| !line.is_empty());
    members
        .map(str::trim)
        .filter(|line| !line.starts_with('#'))
        .flat_map(|member| calls(member, groups))
        .collect()
}

#[test]
fn the_unit_s_filter_allows_every_system_call_that_the_daemon_makes() {
    if !(privileged() && installed("systemd-analyze") && installed("strace")) {
        return;
    }
    let groups = succeeds(Command::new("systemd-analyze").arg("syscall-filter"));
    let mut allowed = Vec::new();
    for filter in settings("SystemCallFilter") {
        let named: Vec<_> = filter
            .trim_start_matches('~')
            .split(' ')
            .flat_map(|name| calls(name, &groups))
            .collect();
        if filter.starts_with('~') {
            allowed.retain(|call| !named.contains(call))
        } else {
            allowed.extend(named)
        }
    }

    let site = Site::new();
    let mut command = service(&site, &["strace", "-f", "-qq", "-e", "signal=none", "-o", "trace"]);
    let mut traced = site.start(command.env("DELTALOCK_METRICS", "127.0.0.1:0"));
    succeeds(&mut site.deltalock("pin sleep 0.2"));
    fails(&mut site.deltalock("pin ./absent"), 69, "cannot run");
    let log = traced.log();
    let address = log.split_once("http://").unwrap().1.split_once('/').unwrap().0;
    let mut scrape = std::net::TcpStream::connect(address).unwrap();
    scrape.set_read_timeout(Some(DEADLINE)).unwrap();
    scrape.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    scrape.read_to_end(&mut Vec::new()).unwrap();
    let daemon = Pid::from_raw(site.status()["daemon"]["pid"].as_i64().unwrap() as i32);
    nix::sys::signal::kill(daemon, Signal::SIGTERM).unwrap();
    assert!(traced.process.wait().success());

    let trace = fs::read_to_string(site.0.file("trace")).unwrap();
    let own = trace.lines().skip_while(|line| !line.contains(&format!("execve(\"{BINARY}")));
    let made: Vec<_> =
        own.filter_map(|line| Some(line.split_whitespace().nth(1)?.split_once('(')?.0)).collect();
    assert!(made.contains(&"sched_setscheduler") && made.contains(&"fchown"));
    for call in made.into_iter().filter(|&call| call != "???") {
        assert!(allowed.iter().any(|name| name == call), "the unit denies {call}");
    }
}

#[test]
fn the_example_settings_are_accepted() {
    let site = Site::new();
    let example = include_str!("../../../systemd/deltalock.env");
    let local = ["CPUS", "METRICS", "SEGMENT", "SOCKET", "GROUP", "ALLOW_USER", "ALLOW_GROUP"];
    let help = succeeds(&mut site.deltalock("daemon -h"));
    let mut command = site.deltalock("daemon");
    for (name, value) in
        example.lines().filter_map(|line| line.strip_prefix("#DELTALOCK_")?.split_once('='))
    {
        assert!(help.contains(&format!("DELTALOCK_{name}")), "{name}");
        if !local.contains(&name) {
            command.env(format!("DELTALOCK_{name}"), value);
        }
    }
    site.start(&mut command).terminate();
}
