// deltalock: crash-safe locks, leader election and messages for unrelated Linux processes.
// SPDX-License-Identifier: MIT OR Apache-2.0
//
// Return codes
//   As with pthreads, a function returns 0 or an error number, and errno means nothing afterwards.
//   deltalock_last_error() describes the calling thread's last result other than 0. The few
//   functions that only read a handle, such as deltalock_pending_fd, return what they read.
//
//   EOWNERDEAD  You HOLD it, and the last holder died inside. Repair what it guards and release as
//               usual: there is no pthread_mutex_consistent step. If you cannot repair it, abandon
//               it, and the next holder gets EOWNERDEAD too. After any other code you gained nothing.
//               The waits of a condition variable say what their codes leave you with.
//   EBUSY       A try would have had to wait, a handle to be closed is held, or an object to be
//               removed is open.
//   ETIMEDOUT   The timeout passed. Timeouts are relative, in nanoseconds, on the monotonic clock.
//   ECANCELED   The canceller of a _cancellable function was cancelled.
//   EINPROGRESS A _finish function was called before its wait had ended.
//   EMSGSIZE    The message is larger than its queue allows.
//   EPIPE       The barrier was aborted or reset.
//   EDEADLK     The thread would wait for itself. Locks are not recursive.
//   EPERM       The caller does not hold what it tried to release.
//   EINVAL      A null pointer, a bad name or value, or a file that is not a usable segment.
//   EEXIST      The name belongs to another kind of object, or to one with other sizes.
//   ENOSPC      The segment, or its file system, is full.
//   ESTALE      The leadership is over, or the segment or object was removed.
//   ENOTRECOVERABLE  The segment is damaged, or the library has a bug.
//   Others, such as EACCES and ENOENT, come from opening the segment's file.
//
// Ownership
//   Each handle from an _open or _start function is freed by its _close function. A leadership is
//   freed by _resign or _abandon, a grant by _release or _abandon, a message by _done or _give_back,
//   and a draft by _send or _discard. Handles are independent: a segment may be closed before the
//   objects opened in it.
//   Strings and values are copied. A pointer may be null only where its function says so; if a
//   function that yields a handle fails, it stores null.
//
// Threads
//   Any number of threads may use a handle at once, except an observer, a pending wait and a draft.
//   The call that frees a handle must begin after every other call on it has returned.
//   A lock or permit belongs to the thread that acquired it, which must release it through the same
//   handle. If that thread ends first, it counts as a death. A draft belongs to its thread too.
//   A leadership, a message and a grant belong to the process, so any thread may give them up.
//   Destructors of thread-specific data may call the library, but a thread's first call must come
//   before the last round of them (PTHREAD_DESTRUCTOR_ITERATIONS).
//   Signals do not interrupt a wait. No function is a cancellation point, and only
//   deltalock_canceller_cancel and deltalock_event_set are async-signal-safe.
//
// fork
//   A child may go on using its handles. It holds nothing that its parent held, so a release in a
//   pthread_atfork child handler gives EPERM. Handlers set before the library was loaded must not
//   call it. A child must not touch the bytes of its parent's messages and drafts, and can only close
//   its parent's pending waits.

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

// For deltalock_queue_open: whatever size the existing queue has.
#define DELTALOCK_ANY_SIZE 18446744073709551615ull

// A point that nobody passes until a fixed number of parties are waiting there. It can be used
// again at once. A party that dies or gives up leaves its place to another.
typedef struct deltalock_barrier deltalock_barrier;

// Ends the waits of the _cancellable functions that are given it, in any number of threads.
typedef struct deltalock_canceller deltalock_canceller;

// A condition variable that no death wedges. A notification that went to a waiter who dies before
// it has the lock again goes to another.
typedef struct deltalock_condvar deltalock_condvar;

// Room in a queue for one message, which the thread that reserved it writes in place. Unless it
// is sent, it vanishes when it is discarded or that thread ends.
typedef struct deltalock_draft deltalock_draft;

// An office that one candidate at a time holds. When the leader resigns or its process dies, a
// standby takes over at once.
typedef struct deltalock_election deltalock_election;

// A flag that any process can set, clear and wait for. Nobody holds it, so no death can wedge it.
typedef struct deltalock_event deltalock_event;

// A lock or permits that a pending wait got. They belong to the process, so any thread may release
// them, and only the end of the process counts as a death. A mutex's data stays at its address
// only while the lock's handle is open, so keep that open too.
typedef struct deltalock_grant deltalock_grant;

// Being the leader.
typedef struct deltalock_leadership deltalock_leadership;

// A lock for one exclusive holder or any number of shared ones. Neither starves the other.
typedef struct deltalock_lock deltalock_lock;

// A message that has been received and is not done yet. It belongs to the process, so any thread
// may read it and finish with it. If the process dies first, it goes to the next receiver.
typedef struct deltalock_message deltalock_message;

// Follows an election, for one thread at a time.
typedef struct deltalock_observer deltalock_observer;

// A wait that a _start function began, and that goes on in the background. Poll its descriptor,
// take its result with the _finish function that the _start function names, and close it. It is
// for one thread at a time, and does not need the handle that started it.
typedef struct deltalock_pending deltalock_pending;

// A bounded, first-in, first-out queue of byte strings, for any number of senders and receivers.
// A message is sent whole or not at all, and is gone only when its receiver says that it is done.
typedef struct deltalock_queue deltalock_queue;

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

// How to create a segment. A field that is 0 or null has its default, so zero the whole struct
// and set what you need. A segment that exists stays as it is.
typedef struct deltalock_segment_options {
  // The file's permission bits. The default is DELTALOCK_MODE, else 0660 with a group and 0600
  // without.
  uint32_t mode;
  // The name or number of the file's group. The default is DELTALOCK_GROUP.
  const char *group;
  // How many threads, leaderships and grants can take part at once, up to 16,384. The default is
  // DELTALOCK_THREADS, else 1,280.
  size_t threads;
  // How many named objects there can be, up to 1,048,576. The default is DELTALOCK_OBJECTS, else
  // 4,096.
  size_t objects;
  // A limit on the data of all objects together, up to 1 GiB, which is reserved at once. The
  // default is DELTALOCK_DATA. With neither, the data grows on demand.
  size_t data_bytes;
} deltalock_segment_options;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Opens a barrier for 1 to 16,384 parties. One that was left aborted starts afresh if nobody else
// has it open.
DELTALOCK_API
int deltalock_barrier_open(const struct deltalock_segment *segment,
                           const char *name,
                           size_t parties,
                           struct deltalock_barrier **out);

// Frees the handle, which no call may still be using.
DELTALOCK_API int deltalock_barrier_close(struct deltalock_barrier *handle);

// Waits for the other parties. Each gets a different `index`, from 0 to one less than their number;
// that pointer may be null. It gives ETIMEDOUT after `timeout_ns`, and ECANCELED once `canceller`,
// unless it is null, has been cancelled. Neither disturbs the other parties. It gives EPIPE if
// somebody aborts or resets the barrier.
DELTALOCK_API
int deltalock_barrier_wait(const struct deltalock_barrier *barrier,
                           uint64_t timeout_ns,
                           const struct deltalock_canceller *canceller,
                           size_t *index);

// Stores how many parties are waiting now.
DELTALOCK_API int deltalock_barrier_waiting(const struct deltalock_barrier *barrier, size_t *count);

// Makes all who are waiting give EPIPE, and all later waits too until the barrier is reset.
DELTALOCK_API int deltalock_barrier_abort(const struct deltalock_barrier *barrier);

// Makes all who are waiting give EPIPE, and lets later ones meet again.
DELTALOCK_API int deltalock_barrier_reset(const struct deltalock_barrier *barrier);

// Describes the calling thread's last result other than 0, or is empty. The text belongs to the
// library, and lasts until the thread's next call.
DELTALOCK_API const char *deltalock_last_error(void);

// The library's version, such as "1.2.3".
DELTALOCK_API const char *deltalock_version(void);

// Makes a canceller. It belongs to this process, and to no segment.
DELTALOCK_API int deltalock_canceller_open(struct deltalock_canceller **out);

// Makes each wait with this canceller give ECANCELED at once, and each later one too. A wait that
// has just been granted still succeeds. A signal handler may call this, and errno stays as it was.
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

// Waits for room for a message of up to `size` bytes. Write them at deltalock_draft_data, and then
// send or discard the draft. More bytes than the queue's message size give EMSGSIZE.
DELTALOCK_API
int deltalock_queue_reserve(const struct deltalock_queue *queue,
                            size_t size,
                            struct deltalock_draft **out);

// As deltalock_queue_reserve, but gives EBUSY if the queue is full.
DELTALOCK_API
int deltalock_queue_try_reserve(const struct deltalock_queue *queue,
                                size_t size,
                                struct deltalock_draft **out);

// As deltalock_queue_reserve, but gives ETIMEDOUT after `timeout_ns`.
DELTALOCK_API
int deltalock_queue_reserve_timeout(const struct deltalock_queue *queue,
                                    size_t size,
                                    uint64_t timeout_ns,
                                    struct deltalock_draft **out);

// As deltalock_queue_reserve_timeout, but gives ECANCELED once `canceller`, unless it is null, has
// been cancelled.
DELTALOCK_API
int deltalock_queue_reserve_cancellable(const struct deltalock_queue *queue,
                                        size_t size,
                                        uint64_t timeout_ns,
                                        const struct deltalock_canceller *canceller,
                                        struct deltalock_draft **out);

// The address of the reserved bytes, or null if `draft` is null. They are aligned to 32, start as
// whatever an earlier message left there, and may be used until the draft is sent or discarded.
DELTALOCK_API void *deltalock_draft_data(struct deltalock_draft *draft);

// Sends the draft's first `length` bytes, and frees it. More bytes than were reserved give
// EMSGSIZE, and a call from another thread or a forked child EPERM. After an error the draft stays.
DELTALOCK_API int deltalock_draft_send(struct deltalock_draft *draft, size_t length);

// Frees the draft and its room, and sends nothing. From another thread it gives EPERM, and the
// draft stays. In a forked child it frees only the child's copy of the handle.
DELTALOCK_API int deltalock_draft_discard(struct deltalock_draft *draft);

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

// Opens an event, which starts clear. It stays as it was left until it is removed, so open a flag
// for one run of a program through deltalock_segment_temporary.
DELTALOCK_API
int deltalock_event_open(const struct deltalock_segment *segment,
                         const char *name,
                         struct deltalock_event **out);

// Frees the handle, which no call may still be using.
DELTALOCK_API int deltalock_event_close(struct deltalock_event *handle);

// Sets the event, and wakes all who wait. A signal handler may call this, and errno stays as it was.
DELTALOCK_API
int deltalock_event_set(const struct deltalock_event *event);

// Clears the event. Those who were waiting when it was set still return.
DELTALOCK_API int deltalock_event_clear(const struct deltalock_event *event);

// Stores 1 if the event is set, and otherwise 0.
DELTALOCK_API int deltalock_event_is_set(const struct deltalock_event *event, int *is_set);

// Waits until the event is set. It gives ETIMEDOUT after `timeout_ns`, and ECANCELED once
// `canceller`, unless it is null, has been cancelled.
DELTALOCK_API
int deltalock_event_wait(const struct deltalock_event *event,
                         uint64_t timeout_ns,
                         const struct deltalock_canceller *canceller);

// The fencing token, which is greater than every earlier holder's. It is 0 if `grant` is null.
DELTALOCK_API uint64_t deltalock_grant_token(const struct deltalock_grant *grant);

// Stores the index of the grant's permit number `nth`, counted from 0 in rising order. A lock has
// the one index 0.
DELTALOCK_API
int deltalock_grant_index(const struct deltalock_grant *grant,
                          size_t nth,
                          size_t *index);

// Releases what was granted, and frees the handle. In a forked child it only frees the child's
// copy of the handle, and gives EPERM.
DELTALOCK_API int deltalock_grant_release(struct deltalock_grant *grant);

// As deltalock_grant_release, but as if by dying: the next holder gets EOWNERDEAD, unless this
// grant was for shared use.
DELTALOCK_API int deltalock_grant_abandon(struct deltalock_grant *grant);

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
// holder until a later exclusive holder has released. A reader's own death is not reported.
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

// Waits for the oldest message. Read it in place, and then call deltalock_message_done or
// deltalock_message_give_back. An earlier receiver's death shows in deltalock_message_attempt, and
// never as EOWNERDEAD.
DELTALOCK_API
int deltalock_queue_receive(const struct deltalock_queue *queue,
                            struct deltalock_message **out);

// As deltalock_queue_receive, but gives EBUSY if no message is waiting.
DELTALOCK_API
int deltalock_queue_try_receive(const struct deltalock_queue *queue,
                                struct deltalock_message **out);

// As deltalock_queue_receive, but gives ETIMEDOUT after `timeout_ns`.
DELTALOCK_API
int deltalock_queue_receive_timeout(const struct deltalock_queue *queue,
                                    uint64_t timeout_ns,
                                    struct deltalock_message **out);

// As deltalock_queue_receive_timeout, but gives ECANCELED once `canceller`, unless it is null, has
// been cancelled.
DELTALOCK_API
int deltalock_queue_receive_cancellable(const struct deltalock_queue *queue,
                                        uint64_t timeout_ns,
                                        const struct deltalock_canceller *canceller,
                                        struct deltalock_message **out);

// The address of the message's bytes, or null if `message` is null. They are aligned to 32, have
// no zero byte added, and may be read until the message is done or given back.
DELTALOCK_API const void *deltalock_message_data(const struct deltalock_message *message);

// How many bytes the message has, or 0 if `message` is null.
DELTALOCK_API size_t deltalock_message_length(const struct deltalock_message *message);

// 1 for the message's first receiver, and one more for each earlier one that died or gave it back.
// It is 0 if `message` is null.
DELTALOCK_API uint32_t deltalock_message_attempt(const struct deltalock_message *message);

// Removes the message from its queue for good, and frees the handle. In a forked child it only
// frees the child's copy of the handle, and gives EPERM.
DELTALOCK_API int deltalock_message_done(struct deltalock_message *message);

// As deltalock_message_done, but the message goes to the next receiver, ahead of newer ones.
DELTALOCK_API int deltalock_message_give_back(struct deltalock_message *message);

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

// The descriptor that becomes readable when the wait has ended, and then stays so. It is -1 if
// `pending` is null. Give it to poll, epoll or a loop library, and neither read nor close it.
DELTALOCK_API int deltalock_pending_fd(const struct deltalock_pending *pending);

// Frees the handle and closes its descriptor, so take that out of your loop first. Unless the
// result has been taken, this cancels the wait without blocking: whatever it had got goes back,
// and a send has sent nothing. In a forked child it leaves the parent's wait alone.
DELTALOCK_API int deltalock_pending_close(struct deltalock_pending *handle);

// Takes the result of a wait that yields nothing but its code. Like every _finish function, it
// never blocks, gives EINPROGRESS if the wait has not ended, and otherwise gives what the blocking
// form would have. A result can be taken once. In a forked child it gives EPERM.
DELTALOCK_API int deltalock_pending_finish(struct deltalock_pending *pending);

// As deltalock_pending_finish, for a lock or permits. After 0 or EOWNERDEAD the process holds
// them, and `out` has the grant with which to release them.
DELTALOCK_API
int deltalock_pending_finish_grant(struct deltalock_pending *pending,
                                   struct deltalock_grant **out);

// As deltalock_pending_finish, for a campaign. After 0 or EOWNERDEAD the process leads.
DELTALOCK_API
int deltalock_pending_finish_leadership(struct deltalock_pending *pending,
                                        struct deltalock_leadership **out);

// As deltalock_pending_finish, for an observer. It stores who leads after the change.
DELTALOCK_API
int deltalock_pending_finish_leader(struct deltalock_pending *pending,
                                    struct deltalock_leader *leader);

// As deltalock_pending_finish, for a message from a queue.
DELTALOCK_API
int deltalock_pending_finish_message(struct deltalock_pending *pending,
                                     struct deltalock_message **out);

// As deltalock_pending_finish, for a barrier. It stores the party's `index`, unless that is null.
DELTALOCK_API int deltalock_pending_finish_index(struct deltalock_pending *pending, size_t *index);

// Starts to wait for exclusive use of a lock or a mutex. Finish with deltalock_pending_finish_grant.
// Like every _start function it never blocks, and gives a pending wait even if that has ended at once.
DELTALOCK_API
int deltalock_lock_acquire_start(const struct deltalock_lock *lock,
                                 struct deltalock_pending **out);

// Starts to wait for shared use. Finish with deltalock_pending_finish_grant.
DELTALOCK_API
int deltalock_lock_acquire_shared_start(const struct deltalock_lock *lock,
                                        struct deltalock_pending **out);

// Starts to wait for `count` permits, all or none. Finish with deltalock_pending_finish_grant.
DELTALOCK_API
int deltalock_semaphore_acquire_start(const struct deltalock_semaphore *semaphore,
                                      size_t count,
                                      struct deltalock_pending **out);

// Starts a campaign. Finish with deltalock_pending_finish_leadership.
DELTALOCK_API
int deltalock_election_campaign_start(const struct deltalock_election *election,
                                      const void *value,
                                      size_t length,
                                      struct deltalock_pending **out);

// Starts to wait until the lease has run out or the leader has resigned. Finish with
// deltalock_pending_finish.
DELTALOCK_API
int deltalock_leadership_wait_lost_start(const struct deltalock_leadership *leadership,
                                         struct deltalock_pending **out);

// Starts to wait for what deltalock_observer_next would store. Finish with
// deltalock_pending_finish_leader. The observer moves on only then, so cancelling loses no change.
DELTALOCK_API
int deltalock_observer_next_start(struct deltalock_observer *observer,
                                  struct deltalock_pending **out);

// Starts to wait until the value's version is another than `seen`. Finish with
// deltalock_pending_finish.
DELTALOCK_API
int deltalock_value_wait_changed_start(const struct deltalock_value *value,
                                       uint64_t seen,
                                       struct deltalock_pending **out);

// Copies the bytes, and starts to wait for room for them. Finish with deltalock_pending_finish,
// which is the call that sends them.
DELTALOCK_API
int deltalock_queue_send_start(const struct deltalock_queue *queue,
                               const void *data,
                               size_t length,
                               struct deltalock_pending **out);

// Starts to wait for a message. Finish with deltalock_pending_finish_message.
DELTALOCK_API
int deltalock_queue_receive_start(const struct deltalock_queue *queue,
                                  struct deltalock_pending **out);

// Starts to wait until every message is done. Finish with deltalock_pending_finish.
DELTALOCK_API
int deltalock_queue_join_start(const struct deltalock_queue *queue,
                               struct deltalock_pending **out);

// Starts to wait until the event is set. Finish with deltalock_pending_finish.
DELTALOCK_API
int deltalock_event_wait_start(const struct deltalock_event *event,
                               struct deltalock_pending **out);

// Starts to wait at a barrier. Finish with deltalock_pending_finish_index. The wait counts as a
// party from soon after this call until soon after it is closed, and has a thread meanwhile.
DELTALOCK_API
int deltalock_barrier_wait_start(const struct deltalock_barrier *barrier,
                                 struct deltalock_pending **out);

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

// Opens a queue with room for `capacity` messages (1 to 16,777,216) of up to `message_size` bytes
// each (at most 1 GiB). If it exists with other sizes, this gives EEXIST. Either size may be
// DELTALOCK_ANY_SIZE, which for a new queue means 64 messages and 64 KiB.
DELTALOCK_API
int deltalock_queue_open(const struct deltalock_segment *segment,
                         const char *name,
                         size_t capacity,
                         size_t message_size,
                         struct deltalock_queue **out);

// Frees the handle. Messages and drafts that came through it stay valid.
DELTALOCK_API int deltalock_queue_close(struct deltalock_queue *handle);

// Stores how many messages the queue has room for, and the most bytes in one. Either pointer may
// be null. Drafts, and messages that are not done yet, take room too.
DELTALOCK_API
int deltalock_queue_sizes(const struct deltalock_queue *queue,
                          size_t *capacity,
                          size_t *message_size);

// Stores how many messages are waiting for a receiver. The answer may be out of date at once.
DELTALOCK_API int deltalock_queue_depth(const struct deltalock_queue *queue, size_t *depth);

// Waits for room, and sends a copy of `length` bytes. `data` may be null if `length` is 0. More
// bytes than the queue's message size give EMSGSIZE. After any error nothing has been sent.
DELTALOCK_API
int deltalock_queue_send(const struct deltalock_queue *queue,
                         const void *data,
                         size_t length);

// As deltalock_queue_send, but gives EBUSY if the queue is full.
DELTALOCK_API
int deltalock_queue_try_send(const struct deltalock_queue *queue,
                             const void *data,
                             size_t length);

// As deltalock_queue_send, but gives ETIMEDOUT after `timeout_ns`.
DELTALOCK_API
int deltalock_queue_send_timeout(const struct deltalock_queue *queue,
                                 const void *data,
                                 size_t length,
                                 uint64_t timeout_ns);

// As deltalock_queue_send_timeout, but gives ECANCELED once `canceller`, unless it is null, has
// been cancelled.
DELTALOCK_API
int deltalock_queue_send_cancellable(const struct deltalock_queue *queue,
                                     const void *data,
                                     size_t length,
                                     uint64_t timeout_ns,
                                     const struct deltalock_canceller *canceller);

// Waits until every message that has been sent is done, including those that are sent meanwhile.
// It gives ETIMEDOUT after `timeout_ns`, and ECANCELED once `canceller`, unless it is null, has
// been cancelled.
DELTALOCK_API
int deltalock_queue_join(const struct deltalock_queue *queue,
                         uint64_t timeout_ns,
                         const struct deltalock_canceller *canceller);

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

// Opens a segment, or the default if `name` is null. If this call creates it, it follows `options`.
DELTALOCK_API
int deltalock_segment_open_options(const char *name,
                                   const struct deltalock_segment_options *options,
                                   struct deltalock_segment **out);

// Gives another handle on the same segment, through which new objects are created as temporary.
// Such an object goes, with its data, once every process that had it open has closed it or died.
// An object that exists stays temporary or lasting, however others open it. A forked child counts
// as a user from its first operation on the segment, and gets ESTALE if the object went before that.
DELTALOCK_API
int deltalock_segment_temporary(const struct deltalock_segment *segment,
                                struct deltalock_segment **out);

// Removes an object and its data. It gives EBUSY if any process has the object open, this one
// included, and ENOENT if there is none of this name.
DELTALOCK_API
int deltalock_segment_remove(const struct deltalock_segment *segment,
                             const char *name);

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
                             size_t permits,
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
