//! Changes that a test makes to its own process.

#![allow(unsafe_code)]

use deltalock_tests::skipped;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::unistd::{Gid, Uid, geteuid, setgid, setgroups, setuid};

const LOAD: u32 = libc::BPF_LD | libc::BPF_W | libc::BPF_ABS;

fn step(code: u32, skip_if_false: u8, k: u32) -> libc::sock_filter {
    libc::sock_filter { code: code as u16, jt: 0, jf: skip_if_false, k }
}

/// Makes these system calls fail with `errno`, in all of the process's threads.
pub fn deny(calls: &[libc::c_long], errno: i32) {
    let mut program = vec![step(LOAD, 0, 0)];
    for &call in calls {
        program.push(step(libc::BPF_JMP | libc::BPF_JEQ, 1, call as u32));
        program.push(step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | errno as u32));
    }
    install(program);
}

/// Makes an open fail if it has `O_CREAT`.
pub fn deny_creating_opens() {
    let deny = |call: libc::c_long, argument: u32| {
        let flags = std::mem::offset_of!(libc::seccomp_data, args) as u32 + argument * 8;
        install(vec![
            step(LOAD, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ, 3, call as u32),
            step(LOAD, 0, flags),
            step(libc::BPF_JMP | libc::BPF_JSET, 1, libc::O_CREAT as u32),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EACCES as u32),
        ]);
    };
    deny(libc::SYS_openat, 2);
    // musl prefers this one where it exists.
    #[cfg(target_arch = "x86_64")]
    deny(libc::SYS_open, 1);
}

fn install(mut program: Vec<libc::sock_filter>) {
    program.push(step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW));
    let filter = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    nix::sys::prctl::set_no_new_privs().unwrap();
    let (mode, flags) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_TSYNC);
    // SAFETY: the filter points to a live program of that length.
    assert_eq!(unsafe { libc::syscall(libc::SYS_seccomp, mode, flags, &filter) }, 0);
}

/// Whether the test can switch users and make namespaces and mounts. If not, it says so.
pub fn privileged() -> bool {
    let probe = || {
        deltalock_tests::Peer::fork(|link| {
            link.send(unshare(CloneFlags::CLONE_NEWNS).is_ok().into())
        })
    };
    let able = geteuid().is_root() && probe().receive() == 1;
    if !able {
        skipped("it needs root with CAP_SYS_ADMIN");
    }
    able
}

/// Becomes a user that need not exist.
pub fn become_user(id: u32, groups: &[u32]) {
    setgroups(&groups.iter().copied().map(Gid::from_raw).collect::<Vec<_>>()).unwrap();
    setgid(Gid::from_raw(id)).unwrap();
    setuid(Uid::from_raw(id)).unwrap();
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
}

/// Mounts a tmpfs that only this thread and its later children see.
pub fn private_tmpfs(target: &str, options: &str) {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)
        .unwrap();
    mount(Some("tmpfs"), target, Some("tmpfs"), MsFlags::empty(), Some(options)).unwrap();
}

/// Makes a signal interrupt system calls and do nothing else.
pub fn catch(signal: Signal) {
    extern "C" fn ignore(_: i32) {}
    // SAFETY: the handler does nothing.
    unsafe {
        sigaction(
            signal,
            &SigAction::new(SigHandler::Handler(ignore), SaFlags::empty(), SigSet::empty()),
        )
    }
    .unwrap();
}

/// Whether the calling thread now runs under SCHED_FIFO.
pub fn go_realtime() -> bool {
    // SAFETY: the parameter is a live, zero-initialised struct of integers.
    unsafe {
        let mut parameter: libc::sched_param = std::mem::zeroed();
        parameter.sched_priority = 1;
        // musl's own function only fails.
        libc::syscall(libc::SYS_sched_setscheduler, 0, libc::SCHED_FIFO, &parameter) == 0
    }
}

/// Closes every descriptor above this one, as a daemonizing program does.
pub fn close_above(descriptor: i32) {
    for above in descriptor + 1..256 {
        // SAFETY: the caller leaks whatever owned them.
        unsafe { libc::close(above) };
    }
}

/// A fork whose child does not die with its parent. True in the child.
pub fn fork_orphan() -> bool {
    // SAFETY: as for `Peer::fork`.
    unsafe { nix::unistd::fork() }.unwrap().is_child()
}
