// Queues, events and barriers, cancelling from a signal handler, and the life of a segment's objects.
#define _GNU_SOURCE
#include "fixture.h"
#include <pthread.h>
#include <time.h>

static void a_queue_is_bounded_and_in_order(void) {
    OPEN_SIZED(queue, jobs, 2, 8);
    deltalock_message *message;
    deltalock_draft *draft;
    size_t depth;
    IS(EBUSY, deltalock_queue_try_receive(jobs, &message));
    IS(ETIMEDOUT, deltalock_queue_receive_timeout(jobs, MS, &message));
    CHECK(!message);
    OK(deltalock_queue_send(jobs, "first", 5));
    OK(deltalock_queue_try_send(jobs, NULL, 0));
    IS(EBUSY, deltalock_queue_try_send(jobs, "x", 1));
    IS(ETIMEDOUT, deltalock_queue_send_timeout(jobs, "x", 1, MS));
    IS(EBUSY, deltalock_queue_try_reserve(jobs, 1, &draft));
    IS(ETIMEDOUT, deltalock_queue_reserve_timeout(jobs, 1, MS, &draft));
    IS(ETIMEDOUT, deltalock_queue_join(jobs, MS, NULL));
    OK(deltalock_queue_depth(jobs, &depth));
    IS(2, depth);
    OK(deltalock_queue_receive(jobs, &message));
    OK(deltalock_message_give_back(message));
    expect(jobs, "first", 2);
    expect(jobs, "", 1);
    OK(deltalock_queue_join(jobs, 0, NULL));
}

static void bad_input_to_a_queue_is_named(void) {
    OPEN_SIZED(queue, jobs, 2, 8);
    deltalock_queue *other;
    size_t capacity, message_size;
    IS(EMSGSIZE, deltalock_queue_send(jobs, "123456789", 9));
    CHECK(strstr(deltalock_last_error(), "9 bytes") && strstr(deltalock_last_error(), "8 bytes"));
    IS(EMSGSIZE, deltalock_queue_send(jobs, "", (size_t)-1));
    IS(EINVAL, deltalock_queue_send(jobs, NULL, 1));
    IS(EINVAL, deltalock_message_done(NULL));
    IS(EINVAL, deltalock_draft_send(NULL, 0));
    IS(EEXIST, deltalock_queue_open(segment(), "jobs", 3, 8, &other));
    IS(EINVAL, deltalock_queue_open(segment(), "new", 0, 8, &other));
    OK(deltalock_queue_open(segment(), "jobs", DELTALOCK_ANY_SIZE, DELTALOCK_ANY_SIZE, &other));
    OK(deltalock_queue_sizes(other, &capacity, &message_size));
    CHECK(capacity == 2 && message_size == 8);
}

static void *misuse_draft(void *draft) {
    IS(EPERM, deltalock_draft_send(draft, 0));
    IS(EPERM, deltalock_draft_discard(draft));
    return NULL;
}

static void a_draft_is_its_threads_and_outlives_the_handle(void) {
    OPEN_SIZED(queue, jobs, 1, 8);
    deltalock_draft *draft;
    pthread_t thread;
    OK(deltalock_queue_reserve(jobs, 8, &draft));
    OK(deltalock_draft_discard(draft));
    OK(deltalock_queue_try_reserve(jobs, 6, &draft));
    OK(deltalock_queue_close(jobs));
    memcpy(deltalock_draft_data(draft), "abcdef", 6);
    OK(pthread_create(&thread, NULL, misuse_draft, draft));
    OK(pthread_join(thread, NULL));
    IS(EMSGSIZE, deltalock_draft_send(draft, 7));
    OK(deltalock_draft_send(draft, 3));
    OK(deltalock_queue_open(segment(), "jobs", 1, 8, &jobs));
    expect(jobs, "abc", 1);
}

static void a_kill_returns_the_message_and_the_drafts_room(void) {
    OPEN_SIZED(queue, jobs, 2, 8);
    deltalock_message *message;
    deltalock_draft *draft;
    pid_t child;
    OK(deltalock_queue_send(jobs, "old", 3));
    IN_CHILD(child, OK(deltalock_queue_receive(jobs, &message));
             OK(deltalock_queue_reserve(jobs, 8, &draft)));
    IS(EBUSY, deltalock_queue_try_send(jobs, "new", 3));
    kill_child(child);
    OK(deltalock_queue_send_timeout(jobs, "new", 3, PATIENCE));
    expect(jobs, "old", 2);
    expect(jobs, "new", 1);
}

static void a_child_cannot_finish_its_parents_message_or_draft(void) {
    OPEN_SIZED(queue, jobs, 2, 8);
    deltalock_message *message;
    deltalock_draft *draft;
    pid_t child;
    OK(deltalock_queue_send(jobs, "a", 1));
    OK(deltalock_queue_receive(jobs, &message));
    OK(deltalock_queue_reserve(jobs, 0, &draft));
    IN_CHILD(child, IS(EPERM, deltalock_message_done(message));
             IS(EPERM, deltalock_draft_send(draft, 0)); OK(deltalock_draft_discard(draft)));
    kill_child(child);
    IS(EBUSY, deltalock_queue_try_send(jobs, "b", 1));
    consume(message, "a", 1);
    OK(deltalock_draft_send(draft, 0));
    expect(jobs, "", 1);
}

static deltalock_canceller *stop;
static deltalock_event *signalled;

static void on_signal(int unused) {
    (void)unused;
    const int before = errno;
    errno = EDOM;
    OK(signalled ? deltalock_event_set(signalled) : deltalock_canceller_cancel(stop));
    IS(EDOM, errno);
    errno = before;
}

// Has on_signal run in 20 ms, with a new canceller. SA_RESTART keeps the signal itself from ending
// a wait.
static deltalock_canceller *signal_soon(void) {
    timer_t timer;
    OK(deltalock_canceller_open(&stop));
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = on_signal, .sa_flags = SA_RESTART}, 0));
    struct sigevent how = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1};
    OK(timer_create(CLOCK_MONOTONIC, &how, &timer));
    OK(timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 20 * MS}, NULL));
    return stop;
}

static void a_signal_handler_cancels_every_kind_of_wait(void) {
    OPEN_SIZED(queue, jobs, 1, 8);
    OPEN_SIZED(barrier, start, 2);
    OPEN(event, go);
    OPEN(lock, lock);
    const uint64_t ever = DELTALOCK_FOREVER;
    deltalock_message *message;
    deltalock_draft *draft;
    pid_t child;
    IN_CHILD(child, OK(deltalock_lock_acquire(lock, NULL)));
    IS(ECANCELED, deltalock_lock_acquire_cancellable(lock, ever, signal_soon(), NULL));
    IS(ECANCELED, deltalock_queue_receive_cancellable(jobs, ever, signal_soon(), &message));
    OK(deltalock_queue_send(jobs, "a", 1));
    IS(ECANCELED, deltalock_queue_send_cancellable(jobs, "b", 1, ever, signal_soon()));
    IS(ECANCELED, deltalock_queue_reserve_cancellable(jobs, 1, ever, signal_soon(), &draft));
    IS(ECANCELED, deltalock_queue_join(jobs, ever, signal_soon()));
    IS(ECANCELED, deltalock_event_wait(go, ever, signal_soon()));
    IS(ECANCELED, deltalock_barrier_wait(start, ever, signal_soon(), NULL));
    kill_child(child);
}

static void a_signal_handler_sets_an_event(void) {
    OPEN(event, go);
    int is_set;
    IS(ETIMEDOUT, deltalock_event_wait(go, MS, NULL));
    pid_t child = fork_child();
    if (child == 0) _exit(deltalock_event_wait(go, PATIENCE, NULL));
    signalled = go;
    signal_soon();
    OK(deltalock_event_wait(go, PATIENCE, NULL));
    OK(status_of(child));
    OK(deltalock_event_is_set(go, &is_set));
    IS(1, is_set);
    OK(deltalock_event_clear(go));
    OK(deltalock_event_is_set(go, &is_set));
    IS(0, is_set);
}

// Starts a party, which exits with its index or its error, and returns once it is waiting.
static pid_t arrive(deltalock_barrier *barrier) {
    size_t index, waiting = 0;
    pid_t child = fork_child();
    if (child == 0) {
        const int code = deltalock_barrier_wait(barrier, PATIENCE, NULL, &index);
        _exit(code ? code : (int)index);
    }
    for (; waiting == 0; usleep(1000)) OK(deltalock_barrier_waiting(barrier, &waiting));
    return child;
}

static void a_barrier_counts_only_the_living(void) {
    OPEN_SIZED(barrier, start, 2);
    size_t index;
    kill_child(arrive(start));
    IS(ETIMEDOUT, deltalock_barrier_wait(start, 10 * MS, NULL, &index));
    pid_t child = arrive(start);
    OK(deltalock_barrier_wait(start, PATIENCE, NULL, &index));
    IS(1, index + (status_of(child) >> 8));
    child = arrive(start);
    OK(deltalock_barrier_abort(start));
    IS(EPIPE, status_of(child) >> 8);
    IS(EPIPE, deltalock_barrier_wait(start, 0, NULL, NULL));
    OK(deltalock_barrier_reset(start));
    IS(ETIMEDOUT, deltalock_barrier_wait(start, 0, NULL, NULL));
}

static void only_an_unused_object_is_removed(void) {
    OPEN(lock, name);
    IS(EBUSY, deltalock_segment_remove(segment(), "name"));
    OK(deltalock_lock_close(name));
    OK(deltalock_segment_remove(segment(), "name"));
    IS(ENOENT, deltalock_segment_remove(segment(), "name"));
    IS(EINVAL, deltalock_segment_remove(segment(), NULL));
}

static void a_temporary_object_goes_with_its_last_user(void) {
    deltalock_segment *temporary;
    deltalock_event *event;
    pid_t child;
    OK(deltalock_segment_temporary(segment(), &temporary));
    IN_CHILD(child, OK(deltalock_event_open(temporary, "run", &event)); OK(deltalock_event_set(event)));
    OK(deltalock_event_open(temporary, "run", &event));
    OK(deltalock_event_wait(event, 0, NULL));
    OK(deltalock_event_close(event));
    kill_child(child);
    OK(deltalock_event_open(temporary, "run", &event));
    IS(ETIMEDOUT, deltalock_event_wait(event, 0, NULL));
}

static void a_new_segment_has_the_sizes_that_were_given(void) {
    deltalock_segment *small;
    deltalock_lock *lock;
    deltalock_value *value;
    deltalock_segment_options options = {.threads = 1 << 20, .objects = 2, .data_bytes = 4096};
    IS(EINVAL, deltalock_segment_open_options(NULL, &options, &small));
    options.threads = 8;
    OK(deltalock_segment_open_options(NULL, &options, &small));
    IS(ENOSPC, deltalock_value_open(small, "large", 1 << 20, &value));
    OK(deltalock_lock_open(small, "a", &lock));
    OK(deltalock_lock_open(small, "b", &lock));
    IS(ENOSPC, deltalock_lock_open(small, "c", &lock));
}

int main(int argc, char **argv) {
    static const struct test_case cases[] = {
        CASE(a_queue_is_bounded_and_in_order),
        CASE(bad_input_to_a_queue_is_named),
        CASE(a_draft_is_its_threads_and_outlives_the_handle),
        CASE(a_kill_returns_the_message_and_the_drafts_room),
        CASE(a_child_cannot_finish_its_parents_message_or_draft),
        CASE(a_signal_handler_cancels_every_kind_of_wait),
        CASE(a_signal_handler_sets_an_event),
        CASE(a_barrier_counts_only_the_living),
        CASE(only_an_unused_object_is_removed),
        CASE(a_temporary_object_goes_with_its_last_user),
        CASE(a_new_segment_has_the_sizes_that_were_given),
    };
    return run_case(cases, sizeof cases / sizeof *cases, argc > 1 ? argv[1] : NULL);
}
