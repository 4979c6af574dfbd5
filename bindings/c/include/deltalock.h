// deltalock: crash-safe locks and leader election for unrelated Linux processes.
// SPDX-License-Identifier: MIT OR Apache-2.0
//
// Return codes
//   As with pthreads, a function returns 0 or an error number, and errno means nothing afterwards.
//   deltalock_last_error() describes the calling thread's last result other than 0.
//
//   EOWNERDEAD  You HOLD it, and the last holder died inside. Repair what it guards and release as
//               usual: there is no pthread_mutex_consistent step. If you cannot repair it, abandon
//               it, and the next holder gets EOWNERDEAD too. After any other code you gained nothing.
//               The waits of a condition variable say what their codes leave you with.
//   EBUSY       A try found it taken, or a handle to be closed is held.
//   ETIMEDOUT   The timeout passed. Timeouts are relative, in nanoseconds, on the monotonic clock.
//   ECANCELED   The canceller of a _cancellable function was cancelled.
//   EDEADLK     The thread would wait for itself. Locks are not recursive.
//   EPERM       The caller does not hold what it tried to release.
//   EINVAL      A null pointer, a bad name or value, or a file that is not a usable segment.
//   EEXIST      The name belongs to another kind of object, or has another number of slots.
//   ENOSPC      The segment, or its file system, is full.
//   ESTALE      The leadership is over, or the segment or object was removed.
//   ENOTRECOVERABLE  The segment is damaged, or the library has a bug.
//   Others, such as EACCES and ENOENT, come from opening the segment's file.
//
// Ownership
//   Each handle from an _open function is freed by its _close function, and a leadership by _resign
//   or _abandon. Handles are independent: a segment may be closed before the objects opened in it.
//   Strings and values are copied. A pointer may be null only where its function says so; if a
//   function that yields a handle fails, it stores null.
//
// Threads
//   Any number of threads may use a handle at once, except an observer. The call that frees a handle
//   must begin after every other call on it has returned.
//   A lock or permit belongs to the thread that acquired it, which must release it through the same
//   handle. If that thread ends first, it counts as a death. A leadership belongs to the process.
//   Destructors of thread-specific data may call the library, but a thread's first call must come
//   before the last round of them (PTHREAD_DESTRUCTOR_ITERATIONS).
//   Signals do not interrupt a wait. No function is a cancellation point, and only
//   deltalock_canceller_cancel is async-signal-safe.
//
// fork
//   A child may go on using its handles. It holds nothing that its parent held, so a release in a
//   pthread_atfork child handler gives EPERM. Handlers set before the library was loaded must not
//   call it.

#ifndef DELTALOCK_H
#define DELTALOCK_H

// Generated from the library's source by cbindgen. Do not edit.

#include <errno.h>
#include <stddef.h>
#include <stdint.h>

// Calling through the GOT saves a jump, which is a good part of an uncontended acquisition.
#ifdef __has_attribute
#if __has_attribute(noplt)
#define DELTALOCK_API __attribute__((noplt))
#endif
#endif
#ifndef DELTALOCK_API
#define DELTALOCK_API
#endif

// A timeout that never passes.
#define DELTALOCK_FOREVER 18446744073709551615ull

// The longest value of a leader, in bytes.
#define DELTALOCK_MAX_VALUE 1024

// How many shared locks and permits a prepared thread can hold at once without allocating.
#define DELTALOCK_PREPARED_HOLDS 256

// Ends the waits of the _cancellable functions that are given it, in any number of threads.
typedef struct deltalock_canceller deltalock_canceller;

// A condition variable that no death wedges. A notification that went to a waiter who dies before
// it has the lock again goes to another.
typedef struct deltalock_condvar deltalock_condvar;

// An office that one candidate at a time holds. When the leader resigns or its process dies, a
// standby takes over at once.
typedef struct deltalock_election deltalock_election;

// Being the leader.
typedef struct deltalock_leadership deltalock_leadership;

// A lock for one exclusive holder or any number of shared ones. Neither starves the other.
typedef struct deltalock_lock deltalock_lock;

// Follows an election, for one thread at a time.
typedef struct deltalock_observer deltalock_observer;

// A shared-memory file of named objects. An object's name is 1 to 255 bytes of UTF-8 with no control
// characters, or any path with a slash, of up to 4,096 bytes. Opening it creates it if need be.
typedef struct deltalock_segment deltalock_segment;

// A fixed number of permits, each with an index from 0. A dead holder's permit comes back.
typedef struct deltalock_semaphore deltalock_semaphore;

// Bytes of a fixed size that are always whole: an update happens entirely or not at all.
typedef struct deltalock_value deltalock_value;

// The leader as others see it.
typedef struct deltalock_leader {
  // Its term, or 0 if there is no leader.
  uint64_t term;
  // Its process id, or 0 if it is not known to be in the caller's PID namespace.
  int32_t pid;
  // The length of its value.
  size_t length;
  // Its value, with a zero byte after it.
  char value[1025];
} deltalock_leader;

// A holder as others see it.
typedef struct deltalock_holder {
  // Its process id, or 0 if it is not known to be in the caller's PID namespace.
  int32_t pid;
  // 1 for a reader, else 0.
  int shared;
  // The index of its permit. For a lock it is 0.
  size_t index;
  // The start of its command line, which may contain control characters, and a zero byte.
  char command[129];
} deltalock_holder;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Describes the calling thread's last result other than 0, or is empty. The text belongs to the
// library, and lasts until the thread's next call.
DELTALOCK_API const char *deltalock_last_error(void);

// The library's version, such as "1.2.3".
DELTALOCK_API const char *deltalock_version(void);

// Makes a canceller. It belongs to this process, and to no segment.
DELTALOCK_API int deltalock_canceller_open(struct deltalock_canceller **out);

// Makes each wait with this canceller give ECANCELED within 50 ms, and each later one at once. A
// wait that has just been granted still succeeds. A signal handler may call this.
DELTALOCK_API int deltalock_canceller_cancel(const struct deltalock_canceller *canceller);

// Gives ECANCELED if it has been cancelled, and otherwise 0.
DELTALOCK_API int deltalock_canceller_check(const struct deltalock_canceller *canceller);

// Frees the handle, which no call may still be using.
DELTALOCK_API int deltalock_canceller_close(struct deltalock_canceller *handle);

// Opens a condition variable.
DELTALOCK_API
int deltalock_condvar_open(const struct deltalock_segment *segment,
                           const char *name,
                           struct deltalock_condvar **out);

// Frees the handle, which no call may still be using.
DELTALOCK_API int deltalock_condvar_close(struct deltalock_condvar *handle);

// Releases `lock`, which the thread holds through that handle, waits for a notification, and takes
// the lock again in the same way. It may end for no reason, so wait in a loop.
//
// After 0 or EOWNERDEAD the thread holds the lock, and `token`, unless it is null, has the new
// fencing token. A null pointer (EINVAL) changes nothing. After other errors the lock is not held.
DELTALOCK_API
int deltalock_condvar_wait(const struct deltalock_condvar *condvar,
                           const struct deltalock_lock *lock,
                           uint64_t *token);

// As deltalock_condvar_wait, but after `timeout_ns` it takes the lock again, however long that
// takes, and gives ETIMEDOUT. If there is a death to tell, it gives EOWNERDEAD instead.
DELTALOCK_API
int deltalock_condvar_wait_timeout(const struct deltalock_condvar *condvar,
                                   const struct deltalock_lock *lock,
                                   uint64_t timeout_ns,
                                   uint64_t *token);

// As deltalock_condvar_wait_timeout, but it likewise takes the lock again and gives ECANCELED once
// `canceller`, unless it is null, has been cancelled.
DELTALOCK_API
int deltalock_condvar_wait_cancellable(const struct deltalock_condvar *condvar,
                                       const struct deltalock_lock *lock,
                                       uint64_t timeout_ns,
                                       const struct deltalock_canceller *canceller,
                                       uint64_t *token);

// Wakes one waiter, if there is any. Notify before you release: a death in between then wakes the
// waiters too.
DELTALOCK_API int deltalock_condvar_notify_one(const struct deltalock_condvar *condvar);

// Wakes all who wait.
DELTALOCK_API int deltalock_condvar_notify_all(const struct deltalock_condvar *condvar);

// Opens an election. With a `lease_ns` of 0, a stopped leader stays in office. With 1 ms or more,
// a leader from this handle is deposed if it lets that long pass without renewing.
DELTALOCK_API
int deltalock_election_open(const struct deltalock_segment *segment,
                            const char *name,
                            uint64_t lease_ns,
                            struct deltalock_election **out);

// Frees the handle. Its leaderships and observers stay.
DELTALOCK_API int deltalock_election_close(struct deltalock_election *handle);

// Waits to become the leader, with a value for others to read, such as an address. `value` may be
// null if `length` is 0. After 0 or EOWNERDEAD the process leads, and `out` has the leadership.
DELTALOCK_API
int deltalock_election_campaign(const struct deltalock_election *election,
                                const void *value,
                                size_t length,
                                struct deltalock_leadership **out);

// As deltalock_election_campaign, but gives EBUSY instead of waiting.
DELTALOCK_API
int deltalock_election_try_campaign(const struct deltalock_election *election,
                                    const void *value,
                                    size_t length,
                                    struct deltalock_leadership **out);

// As deltalock_election_campaign, but gives ETIMEDOUT after `timeout_ns`.
DELTALOCK_API
int deltalock_election_campaign_timeout(const struct deltalock_election *election,
                                        const void *value,
                                        size_t length,
                                        uint64_t timeout_ns,
                                        struct deltalock_leadership **out);

// As deltalock_election_campaign_timeout, but gives ECANCELED once `canceller`, unless it is null,
// has been cancelled.
DELTALOCK_API
int deltalock_election_campaign_cancellable(const struct deltalock_election *election,
                                            const void *value,
                                            size_t length,
                                            uint64_t timeout_ns,
                                            const struct deltalock_canceller *canceller,
                                            struct deltalock_leadership **out);

// Stores who leads now. If nobody does, the result is 0 and so is the term.
DELTALOCK_API
int deltalock_election_leader(const struct deltalock_election *election,
                              struct deltalock_leader *leader);

// Stores the term, which is greater than every earlier leader's and so serves as a fencing token.
DELTALOCK_API
int deltalock_leadership_term(const struct deltalock_leadership *leadership,
                              uint64_t *term);

// Gives 0 while in office, ESTALE once the lease has run out, and EPERM in a forked child. So do
// the other functions that act on a leadership.
DELTALOCK_API int deltalock_leadership_check(const struct deltalock_leadership *leadership);

// Restarts the lease, if there is one.
DELTALOCK_API int deltalock_leadership_renew(const struct deltalock_leadership *leadership);

// Has a thread of the library renew the lease from now on, if there is one. The leader is then
// deposed if its whole process is stopped, but no longer if only its own thread hangs.
DELTALOCK_API int deltalock_leadership_keep_renewing(const struct deltalock_leadership *leadership);

// Waits until the lease has run out, and then gives 0, as it does at once in a forked child. It
// gives ETIMEDOUT after `timeout_ns`, and ECANCELED once `canceller`, unless it is null, has been
// cancelled. The wait must have returned before the leader resigns.
DELTALOCK_API
int deltalock_leadership_wait_lost(const struct deltalock_leadership *leadership,
                                   uint64_t timeout_ns,
                                   const struct deltalock_canceller *canceller);

// Changes the value that others see, in the same term.
DELTALOCK_API
int deltalock_leadership_proclaim(const struct deltalock_leadership *leadership,
                                  const void *value,
                                  size_t length);

// Leaves office. It frees the leadership whatever the result.
DELTALOCK_API int deltalock_leadership_resign(struct deltalock_leadership *leadership);

// Resigns as if by dying: the next leader gets EOWNERDEAD.
DELTALOCK_API int deltalock_leadership_abandon(struct deltalock_leadership *leadership);

// Starts to follow an election.
DELTALOCK_API
int deltalock_observer_open(const struct deltalock_election *election,
                            struct deltalock_observer **out);

// The first call stores who leads now. Each later one waits for a change, or gives ETIMEDOUT after
// `timeout_ns`. Changes that come faster than the calls are merged.
DELTALOCK_API
int deltalock_observer_next(struct deltalock_observer *observer,
                            uint64_t timeout_ns,
                            struct deltalock_leader *leader);

// As deltalock_observer_next, but gives ECANCELED once `canceller`, unless it is null, has been
// cancelled.
DELTALOCK_API
int deltalock_observer_next_cancellable(struct deltalock_observer *observer,
                                        uint64_t timeout_ns,
                                        const struct deltalock_canceller *canceller,
                                        struct deltalock_leader *leader);

// Frees the handle.
DELTALOCK_API int deltalock_observer_close(struct deltalock_observer *handle);

// Stores how many hold the lock now in `count`, and the first `capacity` of them in `holders`,
// which may be null if that is 0. It never waits. The answer may be out of date at once, so never
// use it to decide who may act.
DELTALOCK_API
int deltalock_lock_holders(const struct deltalock_lock *lock,
                           struct deltalock_holder *holders,
                           size_t capacity,
                           size_t *count);

// As deltalock_lock_holders, with one holder for each permit that is taken, by rising index.
DELTALOCK_API
int deltalock_semaphore_holders(const struct deltalock_semaphore *semaphore,
                                struct deltalock_holder *holders,
                                size_t capacity,
                                size_t *count);

// Opens a lock.
DELTALOCK_API
int deltalock_lock_open(const struct deltalock_segment *segment,
                        const char *name,
                        struct deltalock_lock **out);

// Frees the handle. Gives EBUSY and frees nothing if a thread holds it, or ended while it did.
DELTALOCK_API int deltalock_lock_close(struct deltalock_lock *handle);

// Waits for exclusive use. After 0 or EOWNERDEAD the thread holds the lock, and `token`, unless
// it is null, has a fencing token greater than every earlier holder's.
DELTALOCK_API int deltalock_lock_acquire(const struct deltalock_lock *lock, uint64_t *token);

// As deltalock_lock_acquire, but gives EBUSY instead of waiting.
DELTALOCK_API int deltalock_lock_try_acquire(const struct deltalock_lock *lock, uint64_t *token);

// As deltalock_lock_acquire, but gives ETIMEDOUT after `timeout_ns`.
DELTALOCK_API
int deltalock_lock_acquire_timeout(const struct deltalock_lock *lock,
                                   uint64_t timeout_ns,
                                   uint64_t *token);

// As deltalock_lock_acquire_timeout, but gives ECANCELED once `canceller`, unless it is null, has
// been cancelled.
DELTALOCK_API
int deltalock_lock_acquire_cancellable(const struct deltalock_lock *lock,
                                       uint64_t timeout_ns,
                                       const struct deltalock_canceller *canceller,
                                       uint64_t *token);

// As deltalock_lock_acquire, for shared use. Readers get EOWNERDEAD from the death of an exclusive
// holder until another has released. A reader's own death is not reported.
DELTALOCK_API int deltalock_lock_acquire_shared(const struct deltalock_lock *lock, uint64_t *token);

// As deltalock_lock_acquire_shared, but gives EBUSY instead of waiting.
DELTALOCK_API
int deltalock_lock_try_acquire_shared(const struct deltalock_lock *lock,
                                      uint64_t *token);

// As deltalock_lock_acquire_shared, but gives ETIMEDOUT after `timeout_ns`.
DELTALOCK_API
int deltalock_lock_acquire_shared_timeout(const struct deltalock_lock *lock,
                                          uint64_t timeout_ns,
                                          uint64_t *token);

// As deltalock_lock_acquire_cancellable, for shared use.
DELTALOCK_API
int deltalock_lock_acquire_shared_cancellable(const struct deltalock_lock *lock,
                                              uint64_t timeout_ns,
                                              const struct deltalock_canceller *canceller,
                                              uint64_t *token);

// Ends the calling thread's exclusive or shared use, or gives EPERM.
DELTALOCK_API int deltalock_lock_release(const struct deltalock_lock *lock);

// Releases as if by dying: after exclusive use, the next holder gets EOWNERDEAD.
DELTALOCK_API int deltalock_lock_abandon(const struct deltalock_lock *lock);

// Opens a lock with `size` bytes of data, which is a Mutex in Rust and Python, and stores their
// address in `data`. They start as zeros, are aligned to 64 bytes, and stay at that address until
// the handle is closed. Only an exclusive holder may write them, and only a holder may read them.
// After EOWNERDEAD they may be half written: repair them and release, or abandon the lock.
DELTALOCK_API
int deltalock_mutex_open(const struct deltalock_segment *segment,
                         const char *name,
                         size_t size,
                         void **data,
                         struct deltalock_lock **out);

// Waits for `count` permits, takes all or none, and stores their `count` indices in rising order.
// Release or abandon each by its index. EOWNERDEAD is about the last holder of any of them. `token`
// may be null. If the thread's own permits leave too few, this gives EDEADLK.
DELTALOCK_API
int deltalock_semaphore_acquire_many(const struct deltalock_semaphore *semaphore,
                                     size_t count,
                                     size_t *indices,
                                     uint64_t *token);

// As deltalock_semaphore_acquire_many, but gives EBUSY instead of waiting.
DELTALOCK_API
int deltalock_semaphore_try_acquire_many(const struct deltalock_semaphore *semaphore,
                                         size_t count,
                                         size_t *indices,
                                         uint64_t *token);

// As deltalock_semaphore_acquire_many, but gives ETIMEDOUT after `timeout_ns`.
DELTALOCK_API
int deltalock_semaphore_acquire_many_timeout(const struct deltalock_semaphore *semaphore,
                                             size_t count,
                                             uint64_t timeout_ns,
                                             size_t *indices,
                                             uint64_t *token);

// As deltalock_semaphore_acquire_many_timeout, but gives ECANCELED once `canceller`, unless it is
// null, has been cancelled.
DELTALOCK_API
int deltalock_semaphore_acquire_many_cancellable(const struct deltalock_semaphore *semaphore,
                                                 size_t count,
                                                 uint64_t timeout_ns,
                                                 const struct deltalock_canceller *canceller,
                                                 size_t *indices,
                                                 uint64_t *token);

// Opens a segment, and creates it if it does not exist: with mode 0600, unless DELTALOCK_MODE or
// DELTALOCK_GROUP is set. A bare name is the file /dev/shm/deltalock.NAME; anything with a slash is
// a path.
DELTALOCK_API int deltalock_segment_open(const char *name, struct deltalock_segment **out);

// Opens the segment that DELTALOCK_SEGMENT names, else "default", as the commands do. A user who
// cannot use "default" gets a segment of their own.
DELTALOCK_API int deltalock_segment_open_default(struct deltalock_segment **out);

// Opens a segment, or the default if `name` is null. If this call creates it, it gets the permission
// bits `mode` and the group with this name or number. A mode of 0 stands for DELTALOCK_MODE, else
// 0660 with a group and 0600 without. A null group stands for DELTALOCK_GROUP.
DELTALOCK_API
int deltalock_segment_open_with(const char *name,
                                uint32_t mode,
                                const char *group,
                                struct deltalock_segment **out);

// Prepares the calling thread, so that from now on its acquisitions and releases of this segment's
// locks and single permits neither allocate nor fault in a page. That covers up to
// DELTALOCK_PREPARED_HOLDS shared locks and permits at once, and no wait that has a canceller. Call
// it again after a fork. The kernel may still take pages away unless the program has called mlockall
// and the segment is on tmpfs.
DELTALOCK_API
int deltalock_segment_prepare_thread(const struct deltalock_segment *segment);

// Frees the handle. The file stays, and so do the objects opened through it.
DELTALOCK_API int deltalock_segment_close(struct deltalock_segment *handle);

// Opens a semaphore with 1 to 16,384 permits.
DELTALOCK_API
int deltalock_semaphore_open(const struct deltalock_segment *segment,
                             const char *name,
                             size_t slots,
                             struct deltalock_semaphore **out);

// As deltalock_lock_close.
DELTALOCK_API int deltalock_semaphore_close(struct deltalock_semaphore *handle);

// Waits for the lowest free permit, and stores its index. EOWNERDEAD is about the last holder of
// that index. `token` may be null. A thread may hold several permits; if it has all, this gives EDEADLK.
DELTALOCK_API
int deltalock_semaphore_acquire(const struct deltalock_semaphore *semaphore,
                                size_t *index,
                                uint64_t *token);

// As deltalock_semaphore_acquire, but gives EBUSY instead of waiting.
DELTALOCK_API
int deltalock_semaphore_try_acquire(const struct deltalock_semaphore *semaphore,
                                    size_t *index,
                                    uint64_t *token);

// As deltalock_semaphore_acquire, but gives ETIMEDOUT after `timeout_ns`.
DELTALOCK_API
int deltalock_semaphore_acquire_timeout(const struct deltalock_semaphore *semaphore,
                                        uint64_t timeout_ns,
                                        size_t *index,
                                        uint64_t *token);

// As deltalock_semaphore_acquire_timeout, but gives ECANCELED once `canceller`, unless it is null,
// has been cancelled.
DELTALOCK_API
int deltalock_semaphore_acquire_cancellable(const struct deltalock_semaphore *semaphore,
                                            uint64_t timeout_ns,
                                            const struct deltalock_canceller *canceller,
                                            size_t *index,
                                            uint64_t *token);

// Returns the calling thread's permit with this index, or gives EPERM.
DELTALOCK_API
int deltalock_semaphore_release(const struct deltalock_semaphore *semaphore,
                                size_t index);

// Releases as if by dying: the permit's next holder gets EOWNERDEAD.
DELTALOCK_API
int deltalock_semaphore_abandon(const struct deltalock_semaphore *semaphore,
                                size_t index);

// Opens a value of `size` bytes, which start as zeros.
DELTALOCK_API
int deltalock_value_open(const struct deltalock_segment *segment,
                         const char *name,
                         size_t size,
                         struct deltalock_value **out);

// Frees the handle, which no call may still be using. The value stays in the segment.
DELTALOCK_API int deltalock_value_close(struct deltalock_value *handle);

// Copies it to `buffer`, whose `size` must be the value's, and stores the copy's version in
// `version` unless that is null. It never waits for a writer.
DELTALOCK_API
int deltalock_value_get(const struct deltalock_value *value,
                        void *buffer,
                        size_t size,
                        uint64_t *version);

// Stores its version, which starts at 0 and rises by one with each change.
DELTALOCK_API int deltalock_value_version(const struct deltalock_value *value, uint64_t *out);

// Replaces it with `buffer`, whose `size` must be the value's. It waits for other writers.
DELTALOCK_API
int deltalock_value_set(const struct deltalock_value *value,
                        const void *buffer,
                        size_t size);

// Calls `change` once, while other writers wait, with `context` and a copy that is aligned to 64
// bytes and lasts for that call. If it returns 0 the copy replaces the value. Otherwise nothing
// changes, and that number is the result. If it throws, or its thread is cancelled, nothing changes
// and nothing stays held. It must not leave by longjmp. Writing the value in it gives EDEADLK.
DELTALOCK_API
int deltalock_value_update(const struct deltalock_value *value,
                           int (*change)(void *copy, size_t size, void *context),
                           void *context);

// As deltalock_value_update, but the wait for other writers gives ETIMEDOUT after `timeout_ns`,
// and ECANCELED once `canceller`, unless it is null, has been cancelled.
DELTALOCK_API
int deltalock_value_update_cancellable(const struct deltalock_value *value,
                                       int (*change)(void *copy, size_t size, void *context),
                                       void *context,
                                       uint64_t timeout_ns,
                                       const struct deltalock_canceller *canceller);

// Waits until its version is another than `seen`. It gives ETIMEDOUT after `timeout_ns`, and
// ECANCELED once `canceller`, unless it is null, has been cancelled.
DELTALOCK_API
int deltalock_value_wait_changed(const struct deltalock_value *value,
                                 uint64_t seen,
                                 uint64_t timeout_ns,
                                 const struct deltalock_canceller *canceller);

// Copies it to `buffer` now and after each change, until `condition` returns other than 0 for the
// copy. It may miss a state that lasted only a moment. Nothing is held while `condition` runs. The
// other arguments are those of deltalock_value_get and deltalock_value_wait_changed.
DELTALOCK_API
int deltalock_value_wait_until(const struct deltalock_value *value,
                               void *buffer,
                               size_t size,
                               int (*condition)(const void *copy, size_t size, void *context),
                               void *context,
                               uint64_t timeout_ns,
                               const struct deltalock_canceller *canceller);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* DELTALOCK_H */

#undef DELTALOCK_API
