//! Changes that a test makes to its own process.

#![allow(unsafe_code)]

use deltalock_tests::{Link, Peer};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{Gid, Pid, Uid, setgid, setgroups, setuid};
use std::os::unix::process::CommandExt;
use std::process::Command;

pub fn become_user(id: u32) {
    setgroups(&[]).unwrap();
    setgid(Gid::from_raw(id)).unwrap();
    setuid(Uid::from_raw(id)).unwrap();
    // The change of user has cleared it.
    nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL).unwrap();
}

/// Runs `body` as process 1 of a new PID namespace with its own `/proc`. The link is to the caller.
pub fn in_pid_namespace(body: impl FnOnce(&Link)) -> Peer {
    Peer::fork(|link| {
        unshare(CloneFlags::CLONE_NEWPID | CloneFlags::CLONE_NEWNS).unwrap();
        let init = Peer::fork(|_| {
            let none = None::<&str>;
            mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
            mount(Some("proc"), "/proc", Some("proc"), MsFlags::empty(), none).unwrap();
            body(link);
        });
        init.join();
    })
}

/// Starts a sleeping process with a chosen id, which lasts as long as the caller's PID namespace.
pub fn sleeper_with_id(id: Pid) {
    let id = id.as_raw();
    // The kernel's `clone_args`, as far as `set_tid_size`.
    let args = [0, 0, 0, 0, libc::SIGCHLD as u64, 0, 0, 0, &raw const id as u64, 1];
    // SAFETY: the arguments are live, and the child makes only system calls on its copy of memory.
    unsafe {
        let child = libc::syscall(libc::SYS_clone3, args.as_ptr(), size_of_val(&args));
        if child == 0 {
            libc::syscall(libc::SYS_close_range, 0, u32::MAX, 0);
            loop {
                libc::pause();
            }
        }
        assert_eq!(child, i64::from(id), "{}", std::io::Error::last_os_error());
    }
}

/// Has `sched_setscheduler` fail with EPERM whatever the capabilities, as it does in a cgroup with
/// no real-time budget.
pub fn deny_realtime(command: &mut Command) {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut program = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_sched_setscheduler as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    // SAFETY: the hook makes only system calls, with a pointer to a live program of that length.
    unsafe {
        command.pre_exec(move || {
            nix::sys::prctl::set_no_new_privs()?;
            let filter =
                libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
            let result =
                libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, 0, &filter);
            Ok(nix::errno::Errno::result(result).map(drop)?)
        })
    };
}
