//! The locks of libc and the kernel, and its real-time scheduling.

#![allow(unsafe_code)]

use crate::contenders::{Contender, Exclusion};
use crate::workers::shared_words;
use deltalock_tests::{Peer, skipped};
use std::fs::File;
use std::mem::zeroed;
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU64;

/// Each lock has a cache line to itself.
const WORDS: usize = 8;

/// Shared memory, or a SysV set, with initialised locks of one kind.
pub struct Area {
    words: &'static [AtomicU64],
    sysv: Option<i32>,
}

impl Area {
    pub fn new(contender: Contender, count: usize) -> Self {
        // SAFETY: it takes no pointer.
        let create = || unsafe { libc::semget(libc::IPC_PRIVATE, count as i32, 0o600) };
        let area = Self {
            words: shared_words(count * WORDS),
            sysv: (contender == Contender::SysvSemaphore).then(create),
        };
        for index in 0..count {
            // SAFETY: each object gets 64 aligned bytes that nobody uses yet, and attributes are
            // initialised before use.
            let status = unsafe {
                match contender {
                    Contender::Robust | Contender::Inheriting | Contender::Pthread => {
                        let mut attributes = zeroed();
                        libc::pthread_mutexattr_init(&mut attributes);
                        libc::pthread_mutexattr_setpshared(
                            &mut attributes,
                            libc::PTHREAD_PROCESS_SHARED,
                        );
                        if contender == Contender::Inheriting {
                            libc::pthread_mutexattr_setprotocol(
                                &mut attributes,
                                libc::PTHREAD_PRIO_INHERIT,
                            );
                        }
                        if contender != Contender::Pthread {
                            libc::pthread_mutexattr_setrobust(
                                &mut attributes,
                                libc::PTHREAD_MUTEX_ROBUST,
                            );
                        }
                        libc::pthread_mutex_init(area.place(index), &attributes)
                    }
                    Contender::PthreadReader => {
                        let mut attributes = zeroed();
                        libc::pthread_rwlockattr_init(&mut attributes);
                        libc::pthread_rwlockattr_setpshared(
                            &mut attributes,
                            libc::PTHREAD_PROCESS_SHARED,
                        );
                        libc::pthread_rwlock_init(area.place(index), &attributes)
                    }
                    Contender::PosixSemaphore => libc::sem_init(area.place(index), 1, 1),
                    Contender::SysvSemaphore => {
                        libc::semctl(area.sysv(index).set, index as i32, libc::SETVAL, 1)
                    }
                    _ => 0,
                }
            };
            assert_eq!(status, 0, "setting up {contender}");
        }
        area
    }

    fn place<T>(&self, index: usize) -> *mut T {
        const { assert!(size_of::<T>() <= WORDS * 8) };
        self.words[index * WORDS..].as_ptr().cast_mut().cast()
    }

    pub fn word(&self, index: usize) -> &'static AtomicU64 {
        &self.words[index * WORDS]
    }

    pub fn mutex(&self, index: usize) -> Mutex {
        Mutex(self.place(index))
    }

    pub fn reader(&self, index: usize) -> Reader {
        Reader(self.place(index))
    }

    pub fn writer(&self, index: usize) -> Writer {
        Writer(self.place(index))
    }

    pub fn semaphore(&self, index: usize) -> Semaphore {
        Semaphore(self.place(index))
    }

    pub fn sysv(&self, index: usize) -> Sysv {
        Sysv { set: self.sysv.expect("a SysV area"), index: index as u16 }
    }
}

impl Drop for Area {
    fn drop(&mut self) {
        if let Some(set) = self.sysv {
            // SAFETY: it takes no pointer.
            unsafe { libc::semctl(set, 0, libc::IPC_RMID) };
        }
    }
}

/// Whether the calling thread now runs under SCHED_FIFO with this priority.
pub fn go_real_time(priority: i32) -> bool {
    // SAFETY: the parameter is a live, zero-initialised struct of integers.
    unsafe {
        let mut parameter: libc::sched_param = zeroed();
        parameter.sched_priority = priority;
        libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameter) == 0
    }
}

/// Whether children can run under SCHED_FIFO. If not, it says so.
pub fn may_go_real_time() -> bool {
    let allowed = Peer::fork(|link| link.send(go_real_time(10).into())).receive() == 1;
    if !allowed {
        skipped("real-time rows need root, or an RLIMIT_RTPRIO of 10");
    }
    allowed
}

pub struct Mutex(*mut libc::pthread_mutex_t);
pub struct Reader(*mut libc::pthread_rwlock_t);
pub struct Semaphore(*mut libc::sem_t);
/// A process-shared pthread condition variable.
pub struct Condition(*mut libc::pthread_cond_t);
pub struct Writer(*mut libc::pthread_rwlock_t);
/// A POSIX message queue, which has no name any more.
pub struct MessageQueue(libc::mqd_t);
pub struct Flock(pub File);
pub struct Ofd(pub File);
pub struct Sysv {
    set: i32,
    index: u16,
}

impl Mutex {
    /// Whether a try fails, as it must while somebody else holds the mutex.
    pub fn is_refused(&self) -> bool {
        // SAFETY: it is initialised and never unmapped.
        unsafe { libc::pthread_mutex_trylock(self.0) == libc::EBUSY }
    }
}

impl Semaphore {
    pub fn new(permits: usize) -> Self {
        let place = shared_words(WORDS).as_ptr().cast_mut().cast();
        // SAFETY: it gets 64 aligned bytes that nobody uses yet.
        assert_eq!(unsafe { libc::sem_init(place, 1, permits as u32) }, 0);
        Self(place)
    }
}

impl MessageQueue {
    /// `None` if the kernel has no such queues, or refuses these sizes.
    pub fn new(capacity: usize, message_size: usize) -> Option<Self> {
        let name =
            std::ffi::CString::new(format!("/deltalock-bench-{}", std::process::id())).ok()?;
        // SAFETY: the name is a C string, and the attributes are plain integers.
        unsafe {
            let mut attributes: libc::mq_attr = zeroed();
            (attributes.mq_maxmsg, attributes.mq_msgsize) = (capacity as _, message_size as _);
            let queue =
                libc::mq_open(name.as_ptr(), libc::O_CREAT | libc::O_RDWR, 0o600, &attributes);
            libc::mq_unlink(name.as_ptr());
            (queue >= 0).then(|| Self(queue))
        }
    }

    pub fn send(&self, bytes: &[u8]) {
        // SAFETY: the pointer and the length are a slice's.
        assert_eq!(unsafe { libc::mq_send(self.0, bytes.as_ptr().cast(), bytes.len(), 0) }, 0);
    }

    pub fn receive(&self, buffer: &mut [u8]) {
        let (start, no_priority) = (buffer.as_mut_ptr().cast(), std::ptr::null_mut());
        // SAFETY: the pointer and the length are a slice's.
        assert!(unsafe { libc::mq_receive(self.0, start, buffer.len(), no_priority) } >= 0);
    }
}

impl Drop for MessageQueue {
    fn drop(&mut self) {
        // SAFETY: it is this value's own descriptor.
        unsafe { libc::mq_close(self.0) };
    }
}

impl Condition {
    pub fn new() -> Self {
        let place = shared_words(WORDS).as_ptr().cast_mut().cast();
        // SAFETY: it gets 64 aligned bytes that nobody uses yet, and the attributes are initialised
        // before use.
        let status = unsafe {
            let mut attributes = zeroed();
            libc::pthread_condattr_init(&mut attributes);
            libc::pthread_condattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_cond_init(place, &attributes)
        };
        assert_eq!(status, 0, "setting up a condition variable");
        Self(place)
    }

    /// The caller holds `mutex`.
    pub fn wait(&self, mutex: &Mutex) {
        // SAFETY: both are initialised and never unmapped.
        assert_eq!(unsafe { libc::pthread_cond_wait(self.0, mutex.0) }, 0);
    }

    pub fn signal(&self) {
        // SAFETY: it is initialised and never unmapped.
        unsafe { libc::pthread_cond_signal(self.0) };
    }
}

macro_rules! exclusion {
    ($($kind:ty: |$lock:ident| $enter:expr, $exit:expr;)*) => {$(
        impl Exclusion for $kind {
            #[inline(always)]
            fn with(&self, inside: impl FnOnce()) {
                let $lock = self;
                // SAFETY: `Area::new` initialised the lock and it is never unmapped; other pointers
                // are to live temporaries.
                assert!(matches!(unsafe { $enter }, 0 | libc::EOWNERDEAD));
                inside();
                // SAFETY: as above, and this thread holds the lock.
                unsafe { $exit };
            }
        }
    )*};
}

fn whole_file(kind: i32) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 }
}

/// `SEM_UNDO` is what gives a SysV semaphore back after a crash.
fn change(index: u16, by: i16) -> libc::sembuf {
    libc::sembuf { sem_num: index, sem_op: by, sem_flg: libc::SEM_UNDO as _ }
}

exclusion! {
    Mutex: |lock| libc::pthread_mutex_lock(lock.0), libc::pthread_mutex_unlock(lock.0);
    Reader: |lock| libc::pthread_rwlock_rdlock(lock.0), libc::pthread_rwlock_unlock(lock.0);
    Writer: |lock| libc::pthread_rwlock_wrlock(lock.0), libc::pthread_rwlock_unlock(lock.0);
    Semaphore: |lock| libc::sem_wait(lock.0), libc::sem_post(lock.0);
    Flock: |lock| libc::flock(lock.0.as_raw_fd(), libc::LOCK_EX), libc::flock(lock.0.as_raw_fd(), libc::LOCK_UN);
    Ofd: |lock| libc::fcntl(lock.0.as_raw_fd(), libc::F_OFD_SETLKW, &whole_file(libc::F_WRLCK)),
        libc::fcntl(lock.0.as_raw_fd(), libc::F_OFD_SETLK, &whole_file(libc::F_UNLCK));
    Sysv: |lock| libc::semop(lock.set, &mut change(lock.index, -1), 1), libc::semop(lock.set, &mut change(lock.index, 1), 1);
}
