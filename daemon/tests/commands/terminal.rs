//! An interactive shell on a real pseudo-terminal.

use crate::support::*;
use nix::fcntl::{OFlag, open};
use nix::pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::stat::Mode;
use std::io::{Read, Write};

const PROMPT: &str = "ready> ";
const CTRL_C: &str = "\x03";
const CTRL_Z: &str = "\x1a";

struct Terminal {
    master: PtyMaster,
    /// What has been printed since the last match.
    screen: String,
    _shell: Running,
}

impl Terminal {
    fn new(scene: &Scene) -> Option<Self> {
        if !scene.has("bash") || !scene.has("setsid") {
            return None;
        }
        let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
        let master = posix_openpt(flags | OFlag::O_NONBLOCK).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let slave = open(ptsname_r(&master).unwrap().as_str(), flags, Mode::empty()).unwrap();
        let stream = || slave.try_clone().unwrap();
        let mut shell = scene.program("setsid");
        shell.args(["--ctty", "bash", "--norc", "--noediting", "+o", "history", "-i"]);
        shell.env("PS1", PROMPT).env("HOLD", HOLD);
        let shell = shell.stdin(stream()).stdout(stream()).stderr(stream()).spawn().unwrap();
        let mut terminal = Self { master, screen: String::new(), _shell: Running(shell) };
        terminal.expect(PROMPT);
        terminal.run("stty -echo");
        Some(terminal)
    }

    fn press(&mut self, keys: &str) {
        self.master.write_all(keys.as_bytes()).unwrap();
    }

    /// Returns what came before `text`.
    #[track_caller]
    fn expect(&mut self, text: &str) -> String {
        let start = Instant::now();
        loop {
            if let Some((before, after)) = self.screen.clone().split_once(text) {
                self.screen = after.to_owned();
                return before.to_owned();
            }
            assert!(start.elapsed() < DEADLINE, "no {text:?} in {:?}", self.screen);
            let mut bytes = [0; 4096];
            match self.master.read(&mut bytes) {
                Ok(count) => {
                    self.screen += &String::from_utf8_lossy(&bytes[..count]).replace('\r', "")
                }
                Err(_) => std::thread::sleep(Duration::from_millis(2)),
            }
        }
    }

    #[track_caller]
    fn run(&mut self, line: &str) -> String {
        self.press(&format!("{line}\n"));
        self.expect(PROMPT)
    }

    /// Enters a line that runs `$HOLD`, and returns the command's process.
    #[track_caller]
    fn hold(&mut self, line: &str) -> Pid {
        self.press(&format!("{line}\n"));
        pid(self.expect("\n").split(' ').next().unwrap())
    }
}

#[test]
fn the_command_has_the_terminal() {
    let scene = Scene::new();
    let Some(mut terminal) = Terminal::new(&scene) else { return };
    for words in ["lock a", "elect b"] {
        let script = "test -t 0 -a -t 1 && echo ask && read word </dev/tty && echo got $word";
        terminal.press(&format!("deltalock {words} -c '{script}'\n"));
        terminal.expect("ask\n");
        assert_eq!(terminal.run("this"), "got this\n");
    }
    let verbose = terminal.run("deltalock lock --verbose a echo in");
    assert!(verbose.ends_with(" seconds\ndeltalock: executing echo\nin\n"), "{verbose}");
}

#[test]
fn ctrl_c_ends_the_command_and_the_loop_around_it() {
    let scene = Scene::new();
    let Some(mut terminal) = Terminal::new(&scene) else { return };
    let command = terminal.hold("for i in 1 2; do deltalock lock name -c \"$HOLD\"; done");
    terminal.press(CTRL_C);
    terminal.expect(PROMPT);
    assert_eq!((terminal.run("echo $?").as_str(), state(command)), ("130\n", None));
    assert!(scene.holder("lock -n name").1.owner_died);
}

#[test]
fn a_command_that_handles_ctrl_c_gets_one_and_keeps_the_lock() {
    let scene = Scene::new();
    let Some(mut terminal) = Terminal::new(&scene) else { return };
    let idle = "echo waiting; until test -e done; do sleep 0.02; done; exit 5";
    terminal.press(&format!("deltalock lock name -c 'trap \"echo caught\" INT; {idle}'\n"));
    terminal.expect("waiting\n");
    // With the guardian held back, a second signal could not merge with the first.
    let wrapper = scene.object().holders[0].pid.unwrap();
    let guardian = pid(&scene.shell(&format!("cat /proc/{wrapper}/task/*/children")).ok());
    kill(guardian, Signal::SIGSTOP).unwrap();
    await_stop(guardian);
    terminal.press(CTRL_C);
    terminal.expect("caught\n");
    kill(guardian, Signal::SIGCONT).unwrap();
    scene.run("lock -w 0.2 name true").fails(1, &[]);
    scene.shell("touch done").ok();
    assert_eq!(terminal.expect(PROMPT), "");
    assert_eq!(terminal.run("echo $?"), "5\n");
}

#[test]
fn ctrl_c_and_ctrl_z_work_on_a_waiter() {
    let scene = Scene::new();
    let Some(mut terminal) = Terminal::new(&scene) else { return };
    let (_holder, _) = scene.holder("lock name");
    terminal.press("deltalock lock name echo in\n");
    scene.await_waiters(1);
    terminal.press(CTRL_Z);
    assert!(terminal.expect(PROMPT).contains("Stopped"));
    terminal.press("fg\n");
    terminal.expect("echo in\n");
    let waiter = Pid::from_raw(scene.object().waiters[0].pid.unwrap() as i32);
    eventually("it to continue", || (state(waiter) != Some('T')).then_some(()));
    terminal.press(CTRL_C);
    assert_eq!(terminal.expect(PROMPT).trim(), "");
    assert_eq!(terminal.run("echo $?"), "130\n");
    scene.await_waiters(0);
}

#[test]
fn ctrl_z_suspends_the_job_with_its_lock() {
    let scene = Scene::new();
    let Some(mut terminal) = Terminal::new(&scene) else { return };
    let command = terminal.hold("deltalock lock name -c \"$HOLD\"");
    terminal.press(CTRL_Z);
    assert!(terminal.expect(PROMPT).contains("Stopped"));
    await_stop(command);
    scene.run("lock -n name true").fails(1, &[]);
    terminal.press("fg\n");
    terminal.expect("HOLD\"\n");
    terminal.run("");
    assert_eq!(terminal.run("echo $?"), "0\n");
    assert!(!scene.holder("lock -n name").1.owner_died);
}

#[test]
fn a_hangup_ends_the_command() {
    let scene = Scene::new();
    let Some(mut terminal) = Terminal::new(&scene) else { return };
    let command = terminal.hold("deltalock lock name -c 'echo $$; exec sleep 100'");
    drop(terminal.master);
    assert!(scene.holder("lock name").1.owner_died);
    assert_eq!(state(command), None);
}

#[test]
fn hostile_text_does_not_command_the_terminal() {
    let scene = Scene::new();
    let Some(mut terminal) = Terminal::new(&scene) else { return };
    terminal.run(r"V=$'a\e[2J\nb'");
    for line in [
        r#"deltalock propose decision "$V""#,
        r#"deltalock elect --value "$V" name deltalock leader name"#,
        r#"deltalock lock --verbose lock "$V""#,
        r#"deltalock lock -w "$V" lock true"#,
        r#"deltalock leader name "--$V""#,
        r#"deltalock "$V""#,
    ] {
        let screen = terminal.run(line);
        assert!(screen.contains(r"a\u{1b}[2J\nb") && !screen.contains("\x1b[2J"), "{screen:?}");
    }
}
