//! `--flock`, beside programs that call flock(2).

use crate::support::*;
use std::fs::File;

fn file(scene: &Scene) -> File {
    File::options().append(true).create(true).open(scene.0.file("name")).unwrap()
}

#[test]
fn it_excludes_the_users_of_the_file_and_of_the_name() {
    let scene = Scene::new();
    let (holder, _) = scene.holder("lock --flock name");
    assert!(File::open(scene.0.file("name")).unwrap().try_lock_shared().is_err());
    assert!(!scene.is_free());
    holder.finish();

    let (reader, _) = scene.holder("lock --flock -s name");
    assert!(file(&scene).try_lock().is_err() && file(&scene).try_lock_shared().is_ok());
    reader.finish();
    scene.run("lock --flock . true").ok();
}

#[test]
fn it_waits_for_a_holder_of_the_file() {
    let scene = Scene::new();
    let held = file(&scene);
    held.lock().unwrap();
    scene.run("lock --flock -n name echo in").fails(1, &[]);
    scene.run("lock --flock -s -w 50ms -E 9 name echo in").fails(9, &[]);
    let waiters = ["lock --flock name", "lock --flock -w 1m name", "lock --flock name"];
    let [a, b, mut killed] = waiters.map(|words| scene.start(words, "echo $DELTALOCK_OWNER_DIED"));
    killed.assert_waits();
    killed.signal(Signal::SIGTERM);
    assert_eq!(killed.wait(), -libc::SIGTERM);
    held.unlock().unwrap();
    assert_eq!([a.line(), b.line()], ["0", "0"]);
}

#[test]
fn the_file_is_unlocked_with_the_name() {
    let scene = Scene::new();
    let mut job = scene.start("lock --flock name", "exec 9<&0; read x <&9 &");
    assert_eq!(job.wait(), 0);
    assert!(file(&scene).try_lock().is_ok());

    let (holder, entry) = scene.holder("lock --flock name");
    holder.signal(Signal::SIGKILL);
    eventually("the file to be free", || file(&scene).try_lock().ok());
    assert_eq!(state(entry.command), None);
}

#[test]
fn what_cannot_work_is_refused() {
    let scene = Scene::new();
    scene.run("lock --flock absent/name true").fails(66, &["lock file", "No such file"]);
    scene.run("lock --flock --slots 2 name true").fails(64, &["no slots"]);
    if scene.has("flock") {
        scene.shell("flock name deltalock lock --flock name true").fails(64, &["own ancestor"]);
        scene.shell("flock -s name deltalock lock --flock -s name true").ok();
    }
}
