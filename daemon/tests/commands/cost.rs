//! What `lock` does to start, counted. The benchmark measures how long that takes.

use crate::support::*;

#[test]
fn lock_starts_one_process_besides_the_command_and_no_thread() {
    let scene = Scene::new();
    for words in ["lock a", "lock -s a", "lock --slots 2 b"] {
        let (job, entry) = scene.holder(words);
        for (process, child) in
            [(job.process.pid(), entry.guardian), (entry.guardian, entry.command)]
        {
            let read = |id, file| std::fs::read_to_string(format!("/proc/{id}/{file}")).unwrap();
            assert!(read(process, "status").contains("\nThreads:\t1\n"), "{words}");
            assert!(read(child, "status").contains(&format!("\nPPid:\t{process}\n")), "{words}");
        }
        job.finish();
    }
}

#[test]
fn the_c_library_is_the_only_shared_library() {
    let scene = Scene::new();
    let (job, _) = scene.holder("lock name");
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", job.process.pid())).unwrap();
    let mut files = maps.lines().filter_map(|line| line.rsplit_once('/')).map(|(_, file)| file);
    let is_libc = |file: &str| ["libc.", "libm."].iter().any(|part| file.starts_with(part));
    let extra = files.find(|file| file.starts_with("lib") && !is_libc(file));
    assert_eq!(extra, None, "see src/sys/start.rs");
}
