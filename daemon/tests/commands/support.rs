//! Running the binary in a scratch directory, and watching what it starts.

pub use deltalock::internal::{Inspector, ObjectInfo};
pub use deltalock_tests::{DEADLINE, Running, Scratch, eventually, skipped};
pub use nix::sys::signal::{Signal, kill, killpg};
pub use nix::unistd::Pid;
pub use std::os::unix::process::ExitStatusExt;
pub use std::process::{Command, ExitStatus, Stdio};
pub use std::time::{Duration, Instant};

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Write};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};

pub const BINARY: &str = env!("CARGO_BIN_EXE_deltalock");

/// Long enough for something that should not happen to show.
pub const A_WHILE: Duration = Duration::from_millis(200);

/// A script that reports as [`Job::entered`] expects, and ends at a line or the end of its input.
pub const HOLD: &str =
    "echo $$ $PPID $DELTALOCK_TOKEN $DELTALOCK_OWNER_DIED ${DELTALOCK_SLOT:--1}; read line";

pub struct Scene(pub Scratch);

impl Scene {
    pub fn new() -> Self {
        Self(Scratch::new())
    }

    /// Any program, in the scratch directory and with `deltalock` on its path.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let directory = std::path::Path::new(BINARY).parent().unwrap().display();
        let mut command = Command::new(program);
        command.env_clear().current_dir(self.0.dir()).env("DELTALOCK_SEGMENT", self.0.segment());
        command.env("PATH", format!("{directory}:{}", std::env::var("PATH").unwrap()));
        command
    }

    /// `deltalock` with these words.
    pub fn command(&self, words: &str) -> Command {
        let mut command = self.program(BINARY);
        command.args(words.split_whitespace());
        command
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> Ran {
        Ran::of(&mut self.command(words))
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> Ran {
        Ran::of(self.program("sh").args(["-c", script]))
    }

    /// Starts a script in `sh`.
    pub fn script(&self, script: &str) -> Job {
        Job::start(self.program("sh").args(["-c", script]))
    }

    /// Whether the lock "name" can be had at once.
    pub fn is_free(&self) -> bool {
        self.run("lock -n name true").code == 0
    }

    /// Starts `deltalock WORDS -c SCRIPT`.
    pub fn start(&self, words: &str, script: &str) -> Job {
        Job::start(self.command(words).args(["-c", script]))
    }

    /// A job that has got in.
    #[track_caller]
    pub fn holder(&self, words: &str) -> (Job, Entry) {
        let job = self.start(words, HOLD);
        let entry = job.entered();
        (job, entry)
    }

    /// A job that is the only one in line for the object "name".
    #[track_caller]
    pub fn waiter(&self, words: &str, script: &str) -> Job {
        let job = self.start(words, script);
        self.await_waiters(1);
        job
    }

    #[track_caller]
    pub fn await_waiters(&self, count: usize) {
        eventually("the line to form", || (self.object().waiters.len() == count).then_some(()));
    }

    pub fn objects(&self) -> Vec<ObjectInfo> {
        Inspector::open(&self.0.segment()).unwrap().snapshot().unwrap().objects
    }

    /// The object "name".
    pub fn object(&self) -> ObjectInfo {
        self.objects().into_iter().find(|object| object.name == "name").unwrap()
    }

    /// Whether the program is installed. If it is not, the test is reported as skipped.
    pub fn has(&self, program: &str) -> bool {
        let found = self.shell(&format!("command -v {program}")).code == 0;
        if !found {
            skipped(&format!("{program} is not installed"));
        }
        found
    }
}

/// A command that has ended.
#[derive(Debug, PartialEq)]
pub struct Ran {
    /// The exit status, or minus the signal that killed it.
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn of(command: &mut Command) -> Self {
        let output = Running::output(command);
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        // Whether this warning is given depends on the host and on who runs the tests.
        let lines = text(&output.stderr);
        let err = lines.split_inclusive('\n').filter(|line| !line.contains("RemoveIPC")).collect();
        Self { code: code(output.status), out: text(&output.stdout), err }
    }

    /// What it printed, having succeeded with no complaint.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!((self.code, self.err.as_str()), (0, ""), "{self:?}");
        self.out
    }

    #[track_caller]
    pub fn fails(&self, code: i32, phrases: &[&str]) {
        assert_eq!((self.code, self.out.as_str()), (code, ""), "{self:?}");
        for phrase in phrases {
            assert!(self.err.contains(phrase), "no {phrase:?} in {self:?}");
        }
    }
}

fn code(status: ExitStatus) -> i32 {
    status.code().unwrap_or_else(|| -status.signal().unwrap())
}

/// A running command, with its standard output and error as one stream of lines.
pub struct Job {
    pub process: Running,
    /// Closing it ends whatever the test's scripts have left behind.
    input: std::process::ChildStdin,
    lines: Receiver<String>,
}

/// What [`HOLD`] reports.
#[derive(Debug)]
pub struct Entry {
    pub command: Pid,
    pub guardian: Pid,
    pub token: u64,
    pub owner_died: bool,
    pub slot: Option<u64>,
}

impl Job {
    pub fn start(command: &mut Command) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        command.stdin(Stdio::piped()).stdout(writer.try_clone().unwrap()).stderr(writer);
        let mut process = Running::spawn(command);
        let (sender, lines) = channel();
        std::thread::spawn(move || {
            BufReader::new(reader).lines().map_while(Result::ok).try_for_each(|l| sender.send(l))
        });
        Self { input: process.0.stdin.take().unwrap(), process, lines }
    }

    #[track_caller]
    pub fn line(&self) -> String {
        self.line_or_end().expect("a line of output")
    }

    #[track_caller]
    pub fn line_or_end(&self) -> Option<String> {
        let line = self.lines.recv_timeout(DEADLINE);
        assert_ne!(line, Err(RecvTimeoutError::Timeout), "no output came");
        line.ok()
    }

    #[track_caller]
    pub fn entered(&self) -> Entry {
        let line = self.line();
        let [command, guardian, token, died @ ("0" | "1"), slot] =
            line.split(' ').collect::<Vec<_>>()[..]
        else {
            panic!("the command said {line:?}");
        };
        Entry {
            command: pid(command),
            guardian: pid(guardian),
            token: token.parse().unwrap(),
            owner_died: died == "1",
            slot: slot.parse().ok(),
        }
    }

    /// It prints nothing and does not end.
    #[track_caller]
    pub fn assert_waits(&self) {
        let line = self.lines.recv_timeout(A_WHILE);
        assert_eq!(line, Err(RecvTimeoutError::Timeout), "it should be waiting");
    }

    pub fn press_enter(&mut self) {
        self.input.write_all(b"\n").unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    /// As [`Ran::code`].
    #[track_caller]
    pub fn wait(&mut self) -> i32 {
        code(self.process.wait())
    }

    /// Lets [`HOLD`] end.
    #[track_caller]
    pub fn finish(mut self) {
        self.press_enter();
        assert_eq!(self.wait(), 0);
    }
}

#[track_caller]
pub fn pid(text: &str) -> Pid {
    Pid::from_raw(text.trim().parse().unwrap_or_else(|_| panic!("{text:?} is not a pid")))
}

/// The letter that ps(1) would show, or `None` once the process has ended.
pub fn state(process: Pid) -> Option<char> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    stat.rsplit_once(") ")?.1.chars().next().filter(|state| !matches!(state, 'Z' | 'X'))
}

#[track_caller]
pub fn await_stop(process: Pid) {
    eventually("a process to stop", || (state(process) == Some('T')).then_some(()));
}

#[track_caller]
pub fn await_end(process: Pid) {
    eventually("a process to end", || state(process).is_none().then_some(()));
}
