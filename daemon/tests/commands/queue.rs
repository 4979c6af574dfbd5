//! `send` and `receive`.

use crate::support::*;

/// Prints the command's process, its guardian, a child that it leaves running, and the attempt.
const WORK: &str = "sleep 60 & echo $$ $PPID $! $DELTALOCK_ATTEMPT; wait";

fn worker(scene: &Scene) -> Job {
    scene.start("receive name -- sh", WORK)
}

#[track_caller]
fn started(job: &Job) -> ([Pid; 3], u32) {
    let line = job.line();
    let words: Vec<_> = line.split(' ').collect();
    ([0, 1, 2].map(|index| pid(words[index])), words[3].parse().unwrap())
}

/// Takes the next message, and gives its attempt and its text.
#[track_caller]
fn next(scene: &Scene) -> String {
    scene.shell("deltalock receive -n name -- sh -c 'echo $DELTALOCK_ATTEMPT $(cat)'").ok()
}

#[test]
fn messages_come_out_in_order_and_byte_for_byte() {
    let scene = Scene::new();
    let script = r"set -e
        head -c 300000 /dev/urandom > large
        deltalock send --message-size 1M name -5; deltalock send name ''
        printf 'a\0\033\n' | deltalock send name
        deltalock send name < large; deltalock send name < large
        for n in 1 2 3; do deltalock receive name; printf '|'; done
        deltalock receive name | cmp - large
        deltalock receive name -- cmp /dev/stdin large";
    assert_eq!(scene.shell(script).ok(), "-5||a\0\x1b\n|");
    scene.run("receive -n name").fails(1, &[]);
}

#[test]
fn a_terminal_gets_text() {
    let scene = Scene::new();
    scene.shell(r"printf 'a\033[2J\nb\377' | deltalock send name").ok();
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut command = scene.command("receive name");
    assert!(Running::spawn(command.stdout(terminal.slave)).wait().success());
    drop(command);
    let mut shown = Vec::new();
    // The read ends with EIO, once all has been read.
    let _ = std::io::Read::read_to_end(&mut std::fs::File::from(terminal.master), &mut shown);
    assert_eq!(shown, b"a\\u{1b}[2J\r\nb\\xff\r\n");
}

#[test]
fn waits_end_with_a_message_with_room_or_with_the_time() {
    let scene = Scene::new();
    scene.run("receive --capacity 1 -w 20ms -E 9 name").fails(9, &[]);
    scene.run("receive -n --verbose name -- true").fails(1, &["failed to get a message"]);
    let mut receiver = scene.waiter("receive name -- sh", "cat");
    scene.run("send name first").ok();
    assert_eq!((receiver.line(), receiver.wait()), ("first".into(), 0));

    scene.run("send name second").ok();
    scene.run("send -n name lost").fails(1, &[]);
    scene.run("send -w 20ms --verbose name lost").fails(1, &["timeout", "room"]);
    let mut sender = Job::start(&mut scene.command("send name third"));
    scene.await_waiters(1);
    assert_eq!((next(&scene), sender.wait()), ("1 second\n".into(), 0));
    assert_eq!(next(&scene), "1 third\n");
}

#[test]
fn bad_input_names_the_figures_and_sends_nothing() {
    let scene = Scene::new();
    scene.run("send --capacity 3 --message-size 4 name 12345").fails(65, &["5 bytes", "4"]);
    scene.shell("printf 1234567 | deltalock send name").fails(65, &["7 bytes", "at most 4"]);
    scene.run("send --capacity 7 name a").fails(65, &["3 messages", "7 messages"]);
    scene.run("receive --message-size 9 name -- true").fails(65, &["4 bytes", "9 bytes"]);
    scene.run("send --capacity 0 other a").fails(64, &["0 messages"]);
    scene.run("receive --max-time 1 name").fails(64, &["need a command"]);
    scene.run("lock name true").fails(65, &["queue"]);
    scene.shell("deltalock send name <&-").fails(74, &["standard input"]);
    scene.shell("deltalock send name < .").fails(74, &["standard input"]);
    scene.run("receive -n name").fails(1, &[]);
}

#[test]
fn a_message_that_is_not_written_out_goes_back() {
    let scene = Scene::new();
    scene.shell("deltalock send name job; deltalock send name newer").ok();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    // Another test's child may have the reading end for a moment, between its fork and its exec.
    eventually("the pipe to close", || std::io::Write::write(&mut &writer, b"x").err());
    let status = Running::spawn(scene.command("receive name").stdout(writer)).wait();
    assert_eq!(status.code(), Some(141));
    scene.shell("deltalock receive name > /dev/full").fails(73, &["standard output"]);
    scene.shell("deltalock receive name 1< /dev/null").fails(74, &["standard output"]);
    scene.shell("deltalock receive name >&-").fails(74, &["standard output"]);
    assert_eq!(next(&scene), "4 job\n");
}

#[test]
fn a_receiver_that_is_killed_while_it_writes_loses_nothing() {
    let scene = Scene::new();
    scene.shell("head -c 2M /dev/zero | deltalock send --capacity 1 --message-size 2M name").ok();
    let mut stuck = Running::spawn(scene.command("receive name").stdout(Stdio::piped()));
    eventually("it to have the message", || scene.object().holders.pop());
    stuck.signal(Signal::SIGKILL);
    stuck.wait();
    assert_eq!(scene.run("receive -n name -- wc -c").ok(), "2097152\n");
}

#[test]
fn only_an_exit_with_0_ends_a_message() {
    let scene = Scene::new();
    scene.shell("head -c 200K /dev/zero | deltalock send --message-size 200K name").ok();
    scene.run("receive name -- false").fails(1, &[]);
    scene.run("receive name -- ./missing").fails(69, &["failed to execute"]);
    scene.shell("deltalock receive name -- sh -c 'cat > /dev/null; kill $$'").fails(143, &[]);
    scene.run("receive --max-time 20ms name -- sleep 60").fails(124, &["--max-time"]);
    // This is how a command drops a message that it has had too often.
    assert_eq!(scene.run("receive name -- printenv DELTALOCK_ATTEMPT").ok(), "5\n");
    scene.run("receive -n name").fails(1, &[]);
}

#[test]
fn a_killed_receivers_processes_end_before_the_next_command_starts() {
    for kills_guardian in [false, true] {
        let scene = Scene::new();
        scene.run("send name job").ok();
        let first = worker(&scene);
        let ([command, guardian, child], _) = started(&first);
        let script =
            format!("for p in {command} {child}; do test -d /proc/$p && echo runs; done; cat");
        let mut second = scene.waiter("receive name -- sh", &script);
        match kills_guardian {
            true => kill(guardian, Signal::SIGKILL).unwrap(),
            false => first.signal(Signal::SIGKILL),
        }
        assert_eq!((second.line(), second.wait()), ("job".into(), 0));
    }
}

#[test]
fn survivors_hold_back_their_own_message_and_no_other() {
    let scene = Scene::new();
    scene.shell("deltalock send name job; deltalock send name other").ok();
    let mut first = worker(&scene);
    let ([_, guardian, child], attempt) = started(&first);
    let holder = scene.object().holders.remove(0);
    assert_eq!(
        (attempt, holder.command.contains("sleep"), holder.hold.is_age_exact),
        (1, true, true)
    );
    first.signal(Signal::SIGSTOP);
    await_stop(Pid::from_raw(first.process.0.id() as i32));
    kill(guardian, Signal::SIGKILL).unwrap();
    await_end(guardian);
    first.signal(Signal::SIGKILL);
    first.wait();

    let mut second = scene.start("receive name -- sh", "echo $DELTALOCK_ATTEMPT $(cat)");
    eventually("it to have the message", || scene.object().holders.pop());
    second.assert_waits();
    assert_eq!(next(&scene), "1 other\n");
    kill(child, Signal::SIGKILL).unwrap();
    assert_eq!((0, true), (second.wait(), (0..2).any(|_| second.line() == "2 job")));
}

#[test]
fn a_command_may_use_its_own_queue_and_keeps_an_outer_locks_token() {
    let scene = Scene::new();
    let script = "deltalock send name a; deltalock send name b
        DELTALOCK_TOKEN=7 deltalock receive name -- sh -c \
            'cat; deltalock receive name -- cat; deltalock receive -w 2.2 name -- cat
            deltalock send name $DELTALOCK_TOKEN'
        deltalock receive name";
    assert_eq!(scene.shell(script).ok(), "ab7");
}
