//! Terminals, pipes and `--watch`.

use crate::support::*;
use nix::pty::{Winsize, openpty};
use std::io::Read;
use std::sync::{Arc, Mutex};

const CLEAR: &str = "\x1b[H\x1b[J";

/// What a process has written so far.
pub struct Transcript(Arc<Mutex<Vec<u8>>>);

impl Transcript {
    fn of(mut source: impl Read + Send + 'static) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let sink = bytes.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(len @ 1..) = source.read(&mut buffer) {
                sink.lock().unwrap().extend(&buffer[..len]);
            }
        });
        Self(bytes)
    }

    /// Takes the text up to the end of the next `phrase`.
    pub fn until(&self, phrase: &str) -> String {
        eventually(phrase, || {
            let mut bytes = self.0.lock().unwrap();
            let start = bytes.windows(phrase.len()).position(|w| w == phrase.as_bytes())?;
            Some(String::from_utf8(bytes.drain(..start + phrase.len()).collect()).unwrap())
        })
    }
}

/// Runs a command on a terminal of 24 rows and 100 columns.
pub fn on_terminal(command: &mut Command) -> (Running, Transcript) {
    let size = Winsize { ws_row: 24, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 };
    let pty = openpty(&size, None).unwrap();
    let child = Running::spawn(command.env("TERM", "xterm").stdout(pty.slave));
    (child, Transcript::of(std::fs::File::from(pty.master)))
}

fn on_pipe(command: &mut Command) -> (Running, Transcript) {
    let mut child = Running::spawn(command.stdout(Stdio::piped()));
    let transcript = Transcript::of(child.0.stdout.take().unwrap());
    (child, transcript)
}

fn thousands(path: &str) {
    let segment = Segment::open(path).unwrap();
    (0..3000).for_each(|i| drop(segment.lock(&format!("job-{i:04}")).unwrap()));
}

#[test]
fn among_thousands_of_objects_a_terminal_gets_those_that_matter() {
    isolated(|path| {
        thousands(path);
        deltalock::internal::show_process_as(77, &"long ".repeat(25));
        let _holders = ["job-2998", "job-2999"].map(|name| holder(path, name));
        let _waiters = [(); 6].map(|()| contender(path, "job-2999"));
        await_waiters(path, "job-2999", 6);

        let (_child, terminal) = on_terminal(deltalock(path, &["status"]).env("NO_COLOR", "1"));
        let shown = terminal.until("--all lists them").replace('\r', "");
        assert_inert(&shown);
        assert!(shown.lines().all(|line| line.chars().count() <= 100), "{shown}");
        let names: Vec<_> = shown.split('\n').filter_map(|l| l.strip_prefix("job-")).collect();
        let first: Vec<_> = names.iter().take(3).map(|row| &row[..4]).collect();
        assert_eq!((names.len(), first), (20, vec!["2999", "2998", "0000"]));
        assert_shows(
            &shown,
            &[
                "… (for at least ",
                "s)\n waiter",
                "s)\n and 2 more\n",
                "and 2980 more, 0 of them held",
            ],
        );

        let (_child, terminal) = on_terminal(&mut deltalock(path, &["status", "--all"]));
        assert_eq!(terminal.until("job-2997").matches("\njob-").count(), 3000);
        assert_eq!(screen(path).matches("\njob-").count(), 3000);
    });
}

#[test]
fn watch_redraws_a_terminal_without_scrolling() {
    isolated(|path| {
        thousands(path);
        let mut command = deltalock(path, &["status", "--watch", "--interval", "50ms"]);
        let (mut child, terminal) =
            on_terminal(command.env_remove("NO_COLOR").env_remove("CLICOLOR"));
        let holder = holder(path, "job-2999");
        terminal.until(&format!("pid {}", holder.id()));
        terminal.until(CLEAR);
        let frame = terminal.until(CLEAR);
        assert!(frame.starts_with("\x1b[32m") && frame.lines().count() <= 24, "{frame:?}");
        holder.kill();
        terminal.until("owner died");
        child.signal(Signal::SIGTERM);
        assert!(!child.wait().success());
    });
}

#[test]
fn watch_follows_a_segment_that_comes_and_goes() {
    isolated(|path| {
        let watch = ["status", "--watch", "--interval", "20ms"];
        let (_text, text) = on_pipe(&mut deltalock(path, &watch));
        let (_json, lines) = on_pipe(deltalock(path, &watch).arg("--json"));
        let await_line = |wanted: &dyn Fn(&Value) -> bool| {
            let next = || serde_json::from_str::<Value>(&lines.until("\n")).unwrap();
            let start = std::time::Instant::now();
            while !wanted(&next()) {
                assert!(start.elapsed() < DEADLINE);
            }
        };
        await_line(&|line| line["verdict"] == "unhealthy" && codes(line) == ["segment-unreadable"]);
        text.until("there is no segment");
        assert!(!std::fs::exists(path).unwrap());

        for name in ["first", "second"] {
            holder(path, name).kill();
            await_line(&|line| line["objects"][0]["name"] == name);
            assert_inert(&text.until(name));
            file(path).set_len(100).unwrap();
            text.until("truncated");
            std::fs::remove_file(path).unwrap();
        }
    });
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    isolated(|path| {
        thousands(path);
        for args in [&["status"][..], &["status", "--json"], &["status", "--watch", "job-0001"]] {
            let mut command = deltalock(path, args);
            let mut child = Running::spawn(command.stdout(Stdio::piped()).stderr(Stdio::piped()));
            child.0.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
            assert_eq!(child.wait().code(), Some(141), "{args:?}");
            assert_eq!(std::io::read_to_string(child.0.stderr.take().unwrap()).unwrap(), "");
        }
    });
}
