//! A daemon in a scratch directory, and ways to look at it from outside.

pub use deltalock::internal::{Schedule, affinity, set_affinity};
pub use deltalock::{Error, PinRequest, Segment};
pub use deltalock_tests::{DEADLINE, Peer, Running, Scratch, eventually, isolated, skipped};
pub use nix::sys::signal::Signal;
pub use nix::unistd::{Pid, gettid};
pub use serde_json::{Value, json};
pub use std::io::{BufRead, BufReader, Read, Write};
pub use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
pub use std::os::unix::net::UnixStream;
pub use std::process::{Command, Stdio};
pub use std::time::{Duration, Instant};
pub use std::{fs, thread};

use std::path::PathBuf;

pub const BINARY: &str = env!("CARGO_BIN_EXE_deltalock");
/// Ids that have no account.
pub const USER: u32 = 61_001;
pub const STRANGER: u32 = 61_002;
pub const SERVICE: u32 = 61_003;
pub const ORDINARY: Schedule = Schedule { policy: libc::SCHED_OTHER, priority: 0 };

/// Whether the test can switch users, make namespaces and grant one of two cores. If not, it says so.
pub fn privileged() -> bool {
    let probe = || {
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).is_ok()
            && Schedule::fifo(1).apply(gettid()).is_ok()
    };
    let able = nix::unistd::geteuid().is_root()
        && cores().len() > 1
        && thread::spawn(probe).join().unwrap();
    if !able {
        skipped("it needs root with CAP_SYS_ADMIN, SCHED_FIFO and two cores");
    }
    able
}

/// Whether a program is installed. If not, it says so.
pub fn installed(program: &str) -> bool {
    let found = Command::new(program).arg("--version").output().is_ok();
    if !found {
        skipped(&format!("it needs {program}"));
    }
    found
}

/// The cores that tests run on.
pub fn cores() -> Vec<usize> {
    affinity(Pid::this()).unwrap()
}

/// A thread's policy and cores, from the kernel.
pub fn scheduling(thread: Pid) -> (Schedule, Vec<usize>) {
    (Schedule::of(thread).unwrap(), affinity(thread).unwrap())
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// Runs a command that must fail with this status and say this.
#[track_caller]
pub fn fails(command: &mut Command, status: i32, words: &str) {
    let output = Running::output(command);
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(status) && said.contains(words), "{output:?}");
}

#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let output = Running::output(command);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// A directory that any user can write, with the paths of a segment and a socket.
pub struct Site(pub Scratch);

impl Site {
    pub fn new() -> Self {
        let scratch = Scratch::new();
        fs::set_permissions(scratch.dir(), fs::Permissions::from_mode(0o777)).unwrap();
        Self(scratch)
    }

    pub fn socket(&self) -> PathBuf {
        self.0.file("socket")
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.env("DELTALOCK_SEGMENT", self.0.segment()).env("DELTALOCK_SOCKET", self.socket());
        command.current_dir(self.0.dir());
        command
    }

    pub fn deltalock(&self, words: &str) -> Command {
        let mut command = self.command(BINARY);
        command.args(words.split_whitespace());
        command
    }

    /// As a user with no supplementary group, unless `options` for setpriv(1) give it some.
    pub fn deltalock_as(&self, user: u32, options: &str, words: &str) -> Command {
        let mut command = self.command("setpriv");
        command.args([format!("--reuid={user}"), format!("--regid={user}")]);
        command.args((!options.contains("--groups")).then_some("--clear-groups"));
        command.args(options.split_whitespace()).arg(BINARY).args(words.split_whitespace());
        command
    }

    /// Returns once the daemon is ready.
    pub fn daemon(&self, flags: &str) -> Daemon {
        self.start(&mut self.deltalock(&format!("daemon {flags}")))
    }

    /// A daemon that grants the first two cores to `USER`.
    pub fn granting(&self, flags: &str) -> Daemon {
        let cores = cores();
        self.daemon(&format!("--cpus {},{} --allow-user {USER} {flags}", cores[0], cores[1]))
    }

    pub fn start(&self, command: &mut Command) -> Daemon {
        let log = self.0.file(&format!("log-{}", fastrand::u64(..)));
        let process = Running::spawn(command.stderr(fs::File::create(&log).unwrap()));
        let mut daemon = Daemon { process, log };
        until("the daemon to be ready", || {
            assert!(daemon.process.0.try_wait().unwrap().is_none(), "{}", daemon.log());
            daemon.log().contains("ready: ")
        });
        daemon
    }

    /// A sleeping command of `USER`, once it has its grant.
    pub fn pinned(&self, flags: &str) -> Running {
        let mut command = self.deltalock_as(USER, "", &format!("pin {flags} sleep 100"));
        let mut child = Running::spawn(&mut command);
        until("the command to start", || {
            assert!(child.0.try_wait().unwrap().is_none(), "pin failed");
            fs::read_to_string(format!("/proc/{}/comm", child.pid())).unwrap() == "sleep\n"
        });
        child
    }

    pub fn request(&self) -> PinRequest {
        PinRequest::new().socket(self.socket())
    }

    /// What `status --json` says, or null if it cannot read the segment.
    pub fn status(&self) -> Value {
        serde_json::from_slice(&Running::output(&mut self.deltalock("status --json")).stdout)
            .unwrap_or_default()
    }

    pub fn grants(&self) -> Vec<Value> {
        eventually("a whole report", || self.status()["scheduling"]["grants"].as_array().cloned())
    }

    pub fn segment_file(&self) -> fs::File {
        fs::File::options().read(true).write(true).open(self.0.segment()).unwrap()
    }

    /// A connection that has been greeted, and its nonce.
    pub fn connect(&self) -> (UnixStream, String) {
        let stream = UnixStream::connect(self.socket()).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        let greeting = line(&stream);
        (stream, greeting.strip_prefix("deltalock 1 ").expect(&greeting).into())
    }

    /// Sends a request with the right nonce, and returns the answer.
    pub fn ask(&self, request: &str) -> String {
        let (mut stream, nonce) = self.connect();
        stream.write_all(format!("{nonce} {request}\n").as_bytes()).unwrap();
        line(&stream)
    }
}

pub fn line(stream: &UnixStream) -> String {
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).unwrap();
    line.trim_end().into()
}

pub struct Daemon {
    pub process: Running,
    log: PathBuf,
}

impl Daemon {
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn logs(&self, words: &str) {
        until(words, || self.log().contains(words));
    }

    /// Stops it with SIGSTOP, and returns once it has stopped.
    pub fn freeze(&self) {
        self.process.signal(Signal::SIGSTOP);
        let status = format!("/proc/{}/status", self.process.pid());
        until("a stop", || fs::read_to_string(&status).unwrap().contains("(stopped)"));
    }

    #[track_caller]
    pub fn terminate(mut self) {
        self.process.signal(Signal::SIGTERM);
        assert!(
            self.process.wait().success() && !self.log().contains("panicked"),
            "{}",
            self.log()
        );
    }

    /// Kills it with SIGKILL, and returns once it is gone.
    pub fn kill(self) {}
}
