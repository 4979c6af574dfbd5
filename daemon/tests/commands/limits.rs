//! `--max-time` and `--wait-children`, and running where there can be no subreaper.

use crate::support::*;
use std::os::unix::process::CommandExt;

/// A background process in a session of its own, which ends at a line or the end of the input.
const WORKER: &str = "exec 9<&0; setsid sh -c 'echo $$; read x' <&9 &";

#[test]
fn max_time_ends_all_that_the_command_started_before_the_next_gets_in() {
    for verb in ["lock", "elect"] {
        let scene = Scene::new();
        let mut job = scene.start(&format!("{verb} --max-time 1 name"), &format!("{WORKER} wait"));
        let worker = pid(&job.line());
        let next = scene.holder(&format!("{verb} name")).1;
        assert_eq!((next.owner_died, state(worker)), (true, None));
        assert!(job.line().contains("--max-time of 1 s"));
        assert_eq!(job.wait(), 124);
    }
}

#[test]
fn max_time_asks_first_and_then_kills() {
    let scene = Scene::new();
    let script = "trap 'echo asked' TERM; while :; do sleep 0.05; done";
    let mut job = scene.start("lock --max-time 1 name", script);
    assert_eq!((job.line(), job.wait()), ("asked".into(), 124));
}

#[test]
fn max_time_does_not_count_the_wait() {
    let scene = Scene::new();
    let (holder, _) = scene.holder("lock name");
    let mut job = scene.waiter("lock --max-time 1 name", "exit 3");
    std::thread::sleep(Duration::from_millis(1100));
    holder.finish();
    assert_eq!(job.wait(), 3);
    scene.run("lock --max-time 0 name true").fails(64, &["at least 1ms"]);
}

#[test]
fn wait_children_holds_until_the_last_one_has_ended() {
    let scene = Scene::new();
    let mut job = scene.start("lock --wait-children name", &format!("{WORKER} exit 3"));
    job.line();
    let next = scene.waiter("lock name", HOLD);
    next.assert_waits();
    job.press_enter();
    assert_eq!((job.wait(), next.entered().owner_died), (3, false));
    for abbreviation in ["--w", "--wa", "--wai"] {
        scene.run(&format!("lock {abbreviation} 1 other true")).ok();
    }
}

#[test]
fn the_wait_for_children_ends_at_a_signal_or_at_max_time() {
    for (flags, status) in [("", 143), ("--max-time 1", 124)] {
        let scene = Scene::new();
        let script = format!("echo $$; {WORKER}");
        let mut job = scene.start(&format!("lock --wait-children {flags} name"), &script);
        let (command, worker) = (pid(&job.line()), pid(&job.line()));
        eventually("the command to be reaped", || kill(command, None).err());
        if flags.is_empty() {
            job.signal(Signal::SIGTERM);
        }
        assert_eq!((job.wait(), state(worker)), (status, None));
        assert!(scene.holder("lock name").1.owner_died);
    }
}

/// Has the kernel refuse a subreaper and a pidfd, as an emulator or an old kernel does.
#[allow(unsafe_code)]
fn restrict(command: &mut Command) -> &mut Command {
    use libc::*;
    let step = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    let load = |offset| step(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    let equals = |value, jt, jf| step(BPF_JMP | BPF_JEQ | BPF_K, value, jt, jf);
    let mut filter = [
        load(0),
        equals(SYS_pidfd_open as u32, 3, 0),
        equals(SYS_prctl as u32, 0, 3),
        load(16),
        equals(PR_SET_CHILD_SUBREAPER as u32, 0, 1),
        step(BPF_RET, SECCOMP_RET_ERRNO | EINVAL as u32, 0, 0),
        step(BPF_RET, SECCOMP_RET_ALLOW, 0, 0),
    ];
    // SAFETY: the hook makes only system calls, with pointers to live values.
    unsafe {
        command.pre_exec(move || {
            let program = sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
            prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
            nix::errno::Errno::result(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program))?;
            Ok(())
        })
    }
}

#[test]
fn without_a_subreaper_it_says_so_and_the_next_command_waits_for_what_is_left() {
    let scene = Scene::new();
    let ran = Ran::of(restrict(&mut scene.command("lock name echo in")));
    assert!(ran.code == 0 && ran.out == "in\n" && ran.err.contains("less protection"), "{ran:?}");

    let script = format!("{WORKER} wait");
    let mut job = Job::start(restrict(scene.command("lock name -c").arg(script)));
    assert!(job.line().contains("cannot become a subreaper"));
    job.line();
    job.signal(Signal::SIGTERM);
    assert_eq!(job.wait(), 143);
    assert!(!scene.is_free());
    job.press_enter();
    assert!(scene.holder("lock name").1.owner_died);
}

#[test]
fn without_a_pidfd_the_end_of_a_shell_is_still_noticed() {
    let scene = Scene::new();
    let script =
        "deltalock acquire name; deltalock release name; deltalock acquire name; echo in; read x";
    let shell = Job::start(restrict(scene.program("sh").args(["-c", script])));
    assert_eq!(shell.line(), "in");
    assert!(!scene.is_free());
    shell.signal(Signal::SIGKILL);
    assert!(scene.holder("lock name").1.owner_died);
}
