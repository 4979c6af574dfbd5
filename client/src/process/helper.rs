//! The library's own threads, which must not keep a process alive.
//!
//! A process ends with its last thread, and helper threads would count. So once the main thread may
//! have ended, a watcher thread checks now and then whether only helpers are left. When they are, it
//! calls `exit`, as libc would have done at the end of the program's last thread.

use crate::sys::clock::sleep;
use crate::sys::fork::{PerProcess, forks};
use crate::sys::procfs;
use crate::sys::thread::{self, ExitHook, Thread};
use nix::sys::signal::{SigSet, Signal};
use std::ffi::CStr;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub const FENCER: &CStr = c"deltalock-fence";
pub const KEEPER: &CStr = c"deltalock-keep";
pub const RENEWER: &CStr = c"deltalock-renew";
pub const WAITER: &CStr = c"deltalock-wait";
pub const ETCD: &CStr = c"deltalock-etcd";
const WATCHER: &CStr = c"deltalock-exit";
/// Helpers are known by name, since a program may have several copies of the library.
const NAMES: [&CStr; 6] = [FENCER, KEEPER, RENEWER, WAITER, ETCD, WATCHER];

const LONGEST_PAUSE_NS: u64 = 100_000_000;

#[derive(Default)]
struct Helpers {
    count: usize,
    is_watched: bool,
    main_has_ended: bool,
}

static HELPERS: PerProcess<Helpers> = PerProcess::new();
/// The fork count at which `AT_MAIN_EXIT` was armed on the main thread. Relaxed: a thread that starts a
/// helper before it sees the store only starts the watcher earlier than it had to.
static HOOKED_AT: AtomicU64 = AtomicU64::new(u64::MAX);
static AT_MAIN_EXIT: ExitHook = ExitHook::new(|| {
    let mut helpers = HELPERS.lock();
    helpers.main_has_ended = true;
    helpers.watch_if_needed();
});

/// If the caller is the main thread, this arms a hook that runs when that thread ends. No watcher is
/// then needed until the hook has run. On any other thread it does nothing.
pub fn hook_main_thread() {
    if HOOKED_AT.load(Relaxed) != forks() && thread::is_main() && AT_MAIN_EXIT.arm().is_ok() {
        HOOKED_AT.store(forks(), Relaxed);
    }
}

/// Starts a helper thread with one of the names above.
pub fn spawn(name: &'static CStr, run: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    struct Counted;
    impl Drop for Counted {
        fn drop(&mut self) {
            HELPERS.lock().count -= 1;
        }
    }
    hook_main_thread();
    let mut helpers = HELPERS.lock();
    let thread = Thread::spawn(name, move || {
        let _counted = Counted;
        run();
    })?;
    helpers.count += 1;
    helpers.watch_if_needed();
    Ok(thread)
}

impl Helpers {
    fn watch_if_needed(&mut self) {
        let main_is_there = HOOKED_AT.load(Relaxed) == forks() && !self.main_has_ended;
        if self.count != 0 && !self.is_watched && !main_is_there {
            let blocked = SigSet::thread_get_mask().unwrap_or(SigSet::all());
            self.is_watched =
                Thread::spawn(WATCHER, move || watch(blocked)).map(Thread::detach).is_ok();
        }
    }
}

/// The body of the watcher thread. `blocked` is the signal mask of the thread that started it, and the
/// watcher never unblocks those signals.
fn watch(blocked: SigSet) {
    let stopping = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGQUIT];
    let stopping: SigSet =
        stopping.into_iter().filter(|&signal| !blocked.contains(signal)).collect();
    let mut pause = LONGEST_PAUSE_NS / 64;
    loop {
        sleep(pause);
        pause = (pause * 2).min(LONGEST_PAUSE_NS);
        let mut helpers = HELPERS.lock();
        if helpers.count == 0 {
            helpers.is_watched = false;
            return;
        }
        let main_has_ended = helpers.main_has_ended;
        drop(helpers);
        let is_helper = |name: &[u8]| NAMES.iter().any(|known| known.to_bytes() == name);
        if procfs::thread_count().is_none() {
            // Without `/proc` the watcher cannot tell whether only helpers are left. Helpers block all
            // signals, so it unblocks the ones that stop a process, which can then at least be told to
            // end.
            if main_has_ended || thread::main_has_ended() {
                let _ = stopping.thread_unblock();
            }
        } else if procfs::main_thread_has_ended() && procfs::has_only_threads(is_helper) {
            let _ = stopping.thread_unblock();
            thread::exit_process();
        }
    }
}
