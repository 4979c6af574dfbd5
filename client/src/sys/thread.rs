//! Starting threads, and hearing of their end.

use super::fork::forks;
use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow};
use std::cell::Cell;
use std::ffi::{CStr, c_int, c_void};
use std::mem::{ManuallyDrop, MaybeUninit};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::{io, ptr};

/// A number that identifies the calling thread, and is never 0. No other thread of this process or of
/// its ancestors has had it. It can be asked for even while the thread's thread-locals are being
/// destroyed.
pub fn serial() -> u64 {
    // Relaxed: only uniqueness matters.
    static NEXT: AtomicU64 = AtomicU64::new(1);
    thread_local!(static SERIAL: Cell<(u64, u64)> = const { Cell::new((0, u64::MAX)) });
    if SERIAL.get().1 != forks() {
        SERIAL.set((NEXT.fetch_add(1, Relaxed), forks()));
    }
    SERIAL.get().0
}

/// The calling thread's id in the kernel, which only the first call has to ask for.
#[inline]
pub fn id() -> u32 {
    thread_local!(static ID: Cell<(u32, u64)> = const { Cell::new((0, u64::MAX)) });
    if ID.get().1 != forks() {
        ID.set((nix::unistd::gettid().as_raw() as u32, forks()));
    }
    ID.get().0
}

/// Whether a process is known to have a thread with this id.
pub fn exists(process: u32, thread: u32) -> bool {
    // SAFETY: it takes no pointer, and signal 0 is not sent.
    let result = unsafe { libc::syscall(libc::SYS_tgkill, process, thread, 0) };
    matches!(Errno::result(result), Ok(_) | Err(Errno::EPERM))
}

/// Whether the calling thread is the first of its process.
pub fn is_main() -> bool {
    nix::unistd::gettid() == nix::unistd::getpid()
}

/// Whether the calling thread is the one that ran `main`, or that thread's copy in a forked child.
/// `is_main` cannot tell: if another thread forks, its copy is the first thread of the child too, but
/// ends when its function returns. This test looks at where the caller's stack lies, so it also answers
/// no if the main thread has used more than `NEAR` bytes of stack.
pub fn runs_main() -> bool {
    /// Linux leaves at least this between the first stack and any other mapping.
    const NEAR: usize = 1 << 20;
    // SAFETY: `getauxval` only reads the auxiliary vector. The address that it gives for `AT_RANDOM`
    // lies at the top of the first stack, and is only compared.
    let top = unsafe { libc::getauxval(libc::AT_RANDOM) } as usize;
    is_main() && top.wrapping_sub((&raw const top).addr()) < NEAR
}

/// Whether the main thread has ended and left the address space. It needs no `/proc`.
pub fn main_has_ended() -> bool {
    let mut byte = 0u8;
    let buffer = libc::iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 };
    // SAFETY: it copies one live byte onto itself.
    let copied = unsafe { libc::process_vm_readv(libc::getpid(), &buffer, 1, &buffer, 1, 0) };
    Errno::result(copied) == Err(Errno::ESRCH)
}

/// Keeps `pthread_cancel` from acting on this thread until it is dropped.
pub struct Uncancellable(c_int);

// The libc crate lacks this on Linux.
unsafe extern "C" {
    safe fn pthread_setcancelstate(state: c_int, old: &mut c_int) -> c_int;
}

impl Uncancellable {
    /// Disables cancellation. Calls may nest, since each value restores the state that it found.
    pub fn begin() -> Self {
        /// The same in glibc and musl.
        const PTHREAD_CANCEL_DISABLE: c_int = 1;
        let mut old = 0;
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut old);
        Self(old)
    }
}

impl Drop for Uncancellable {
    fn drop(&mut self) {
        pthread_setcancelstate(self.0, &mut 0);
    }
}

/// A thread that takes none of the program's signals. Dropping this waits for its end.
///
/// It is not a `std` thread. Those take a global lock, which a fork can leave locked. They also
/// register destructors under the loader's lock, which is held while a constructor runs. For the same
/// reasons, the code that this thread runs must not use `std::thread::current`, `std`'s channels, or a
/// thread-local that has a destructor.
pub struct Thread(libc::pthread_t);

// SAFETY: any thread may join or detach another. The impl is needed because `pthread_t` is a pointer in
// musl.
unsafe impl Send for Thread {}

type Start = (&'static CStr, Box<dyn FnOnce() + Send>);

impl Thread {
    pub fn spawn(name: &'static CStr, run: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        extern "C" fn begin(start: *mut c_void) -> *mut c_void {
            // SAFETY: `start` is the box that `spawn` made for this thread, and nobody else has it now.
            let (name, run) = *unsafe { Box::<Start>::from_raw(start.cast()) };
            let _ = nix::sys::prctl::set_name(name);
            let _ = catch_unwind(AssertUnwindSafe(run));
            ptr::null_mut()
        }
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        let start = Box::<Start>::into_raw(Box::new((name, Box::new(run))));
        let mut id = MaybeUninit::uninit();
        // SAFETY: on success the id is filled in and the thread owns the box; otherwise no thread does.
        let spawned = unsafe {
            match libc::pthread_create(id.as_mut_ptr(), ptr::null(), begin, start.cast()) {
                0 => Ok(Self(id.assume_init())),
                code => {
                    drop(Box::from_raw(start));
                    Err(io::Error::from_raw_os_error(code))
                }
            }
        };
        // Restoring a mask that the same call just returned cannot fail.
        let _ = mask.thread_set_mask();
        spawned
    }

    /// Undoes what the thread has inherited from a pinned or real-time creator: it gets the ordinary
    /// policy, and may run on any core. If it can run on a core other than the caller's, it moves there
    /// now. It stays off the caller's core for good if the caller is real-time and pinned there, because
    /// the kernel may leave a woken thread behind a real-time one for tens of milliseconds.
    pub fn set_free(&self) {
        let is_here_taken = super::scheduler::own_priority() != 0
            && super::scheduler::is_confined_to_this_core(id());
        // SAFETY: the thread has been neither joined nor detached. The structures are plain integers,
        // and the kernel only reads them. It leaves out the cores that the process may not use.
        unsafe {
            libc::pthread_setschedparam(self.0, libc::SCHED_OTHER, &std::mem::zeroed());
            let mut cores: libc::cpu_set_t = std::mem::zeroed();
            let here = libc::sched_getcpu() as usize;
            for is_here_allowed in [false, true] {
                (0..size_of_val(&cores) * 8)
                    .filter(|&core| core != here || is_here_allowed)
                    .for_each(|core| libc::CPU_SET(core, &mut cores));
                let error = libc::pthread_setaffinity_np(self.0, size_of_val(&cores), &cores);
                if error == 0 && is_here_taken {
                    break;
                }
            }
        }
    }

    /// Lets the thread run on and end by itself, with nobody waiting for it.
    pub fn detach(self) {
        // SAFETY: it has been neither joined nor detached, and will not be again.
        unsafe { libc::pthread_detach(ManuallyDrop::new(self).0) };
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        let _uncancellable = Uncancellable::begin();
        // SAFETY: it has been neither joined nor detached. A forked child drops none of its parent's.
        unsafe { libc::pthread_join(self.0, ptr::null_mut()) };
    }
}

/// A function that runs as a thread ends, after the destructors of its thread-locals.
pub struct ExitHook {
    run: fn(),
    /// The pthread key, or `NO_KEY`. This is not a `OnceLock`, because a child that was forked in the
    /// middle of one would wait for it for ever. AcqRel: it publishes the key.
    key: AtomicU32,
}

impl ExitHook {
    const NO_KEY: libc::pthread_key_t = libc::pthread_key_t::MAX;
    /// On some systems a key's destructor is what destroys the thread-locals, and it may come after
    /// this hook in the first round of destructors. So the hook sets its key again, and runs in the
    /// second round. This bit of the key's value says that the hook should run now.
    const SECOND_ROUND: usize = 1;

    /// Makes a hook that runs for no thread until one arms it.
    pub const fn new(run: fn()) -> Self {
        Self { run, key: AtomicU32::new(Self::NO_KEY) }
    }

    /// Arranges for the hook to run when the calling thread ends.
    pub fn arm(&'static self) -> io::Result<()> {
        self.set(0).then_some(()).ok_or_else(|| io::Error::from_raw_os_error(libc::EAGAIN))
    }

    /// As [`arm`](Self::arm), but the hook runs in the first round, and so perhaps before the
    /// destructors of the thread-locals.
    #[cfg(feature = "internal")]
    pub fn arm_early(&'static self) -> bool {
        self.set(Self::SECOND_ROUND)
    }

    fn set(&'static self, round: usize) -> bool {
        let mut key = self.key.load(Acquire);
        if key == Self::NO_KEY {
            // SAFETY: the pointer is to a live key, and the key's values are those set below.
            if unsafe { libc::pthread_key_create(&mut key, Some(Self::fire)) } != 0 {
                return false;
            }
            let published = self.key.compare_exchange(Self::NO_KEY, key, AcqRel, Acquire);
            key = published.err().unwrap_or(key);
        }
        let value = ptr::from_ref(self).map_addr(|address| address | round);
        // SAFETY: the key was created above and is never deleted.
        unsafe { libc::pthread_setspecific(key, value.cast()) == 0 }
    }

    unsafe extern "C" fn fire(value: *mut c_void) {
        // SAFETY: without its low bit, the value is the `&'static Self` that `set` stored.
        let hook =
            unsafe { &*value.map_addr(|address| address & !Self::SECOND_ROUND).cast::<Self>() };
        if value.addr() & Self::SECOND_ROUND != 0 || !hook.set(Self::SECOND_ROUND) {
            (hook.run)();
        }
    }
}

/// Ends the process as libc does when the last thread ends. Call this only when no thread of the
/// program is left, other than this library's helpers.
pub fn exit_process() -> ! {
    // SAFETY: the caller has found that no thread of the program is left to race with the exit
    // handlers.
    unsafe { libc::exit(0) }
}
