// The C interface, as a user calls it.
#define _GNU_SOURCE
#include "check.h"
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/mman.h>

static deltalock_segment *segment;
static deltalock_lock *lock;
static deltalock_semaphore *semaphore;
static deltalock_election *election;

static void on_thread(void *(*run)(void *)) {
    pthread_t thread;
    OK(pthread_create(&thread, NULL, run, NULL));
    OK(pthread_join(thread, NULL));
}

// Long enough for the fast path to open.
static void warm_up(void) {
    for (int i = 0; i < 200000; i++) {
        OK(deltalock_lock_acquire(lock, NULL));
        OK(deltalock_lock_release(lock));
    }
}

static void tokens_rise_and_reentry_is_refused(void) {
    for (int warm = 0; warm < 2; warm++, warm_up()) {
        uint64_t first, second;
        OK(deltalock_lock_acquire(lock, &first));
        IS(EDEADLK, deltalock_lock_acquire(lock, NULL));
        CHECK(strstr(deltalock_last_error(), "already holds \"lock\""));
        IS(EDEADLK, deltalock_lock_acquire_shared(lock, NULL));
        OK(deltalock_lock_release(lock));
        IS(EPERM, deltalock_lock_release(lock));
        OK(deltalock_lock_try_acquire(lock, &second));
        CHECK(second > first);
        OK(deltalock_lock_abandon(lock));
        IS(EOWNERDEAD, deltalock_lock_acquire_timeout(lock, MS, NULL));
        OK(deltalock_lock_release(lock));
    }
}

static void the_version_is_the_packages(void) { OK(strcmp(deltalock_version(), VERSION)); }

static void null_pointers_are_errors(void) {
    deltalock_segment *no_segment = segment;
    deltalock_lock *no_lock = lock;
    deltalock_semaphore *no_semaphore;
    deltalock_election *no_election;
    deltalock_leadership *leadership, *none;
    deltalock_observer *observer, *no_observer;
    deltalock_leader leader;
    size_t index;
    uint64_t term;
    OK(deltalock_election_campaign(election, NULL, 0, &leadership));
    OK(deltalock_observer_open(election, &observer));
#define NULL_ERROR(call) (IS(EINVAL, deltalock_##call), CHECK(strstr(deltalock_last_error(), "null")))
    NULL_ERROR(segment_open(NULL, &no_segment));
    NULL_ERROR(segment_open(getenv("DELTALOCK_SEGMENT"), NULL));
    NULL_ERROR(segment_open_default(NULL));
    NULL_ERROR(segment_close(NULL));
    NULL_ERROR(lock_open(NULL, "a", &no_lock));
    NULL_ERROR(lock_open(segment, NULL, &no_lock));
    NULL_ERROR(lock_open(segment, "a", NULL));
    NULL_ERROR(lock_close(NULL));
    NULL_ERROR(lock_acquire(NULL, NULL));
    NULL_ERROR(lock_try_acquire(NULL, NULL));
    NULL_ERROR(lock_acquire_timeout(NULL, 1, NULL));
    NULL_ERROR(lock_acquire_shared(NULL, NULL));
    NULL_ERROR(lock_try_acquire_shared(NULL, NULL));
    NULL_ERROR(lock_acquire_shared_timeout(NULL, 1, NULL));
    NULL_ERROR(lock_release(NULL));
    NULL_ERROR(lock_abandon(NULL));
    NULL_ERROR(semaphore_open(NULL, "b", 1, &no_semaphore));
    NULL_ERROR(semaphore_close(NULL));
    NULL_ERROR(semaphore_acquire(NULL, &index, NULL));
    NULL_ERROR(semaphore_try_acquire(semaphore, NULL, NULL));
    NULL_ERROR(semaphore_acquire_timeout(NULL, 1, &index, NULL));
    NULL_ERROR(semaphore_release(NULL, 0));
    NULL_ERROR(semaphore_abandon(NULL, 0));
    NULL_ERROR(election_open(segment, NULL, 0, &no_election));
    NULL_ERROR(election_close(NULL));
    NULL_ERROR(election_campaign(NULL, "", 0, &none));
    NULL_ERROR(election_try_campaign(election, NULL, 1, &none));
    NULL_ERROR(election_campaign_timeout(election, "", 0, 1, NULL));
    NULL_ERROR(election_leader(NULL, &leader));
    NULL_ERROR(election_leader(election, NULL));
    NULL_ERROR(leadership_term(NULL, &term));
    NULL_ERROR(leadership_term(leadership, NULL));
    NULL_ERROR(leadership_check(NULL));
    NULL_ERROR(leadership_renew(NULL));
    NULL_ERROR(leadership_proclaim(NULL, "", 0));
    NULL_ERROR(leadership_proclaim(leadership, NULL, 1));
    NULL_ERROR(leadership_resign(NULL));
    NULL_ERROR(leadership_abandon(NULL));
    NULL_ERROR(observer_open(NULL, &no_observer));
    NULL_ERROR(observer_next(NULL, 0, &leader));
    NULL_ERROR(observer_next(observer, 0, NULL));
    NULL_ERROR(observer_close(NULL));
    CHECK(!no_segment && !no_lock && !no_semaphore && !no_election && !none && !no_observer);
}

static void bad_input_names_its_cause(void) {
    deltalock_segment *other;
    deltalock_leadership *leadership;
    char long_name[5000] = "";
    IS(EINVAL, deltalock_election_campaign(election, "", SIZE_MAX, &leadership));
    IS(EINVAL, deltalock_election_open(segment, "brief", 1, &election));
    IS(EINVAL, deltalock_semaphore_open(segment, "empty", 0, &semaphore));
    IS(EEXIST, deltalock_semaphore_open(segment, "lock", 2, &semaphore));
    CHECK(strstr(deltalock_last_error(), "semaphore"));
    IS(EINVAL, deltalock_lock_open(segment, "\xff", &lock));
    CHECK(strstr(deltalock_last_error(), "UTF-8"));
    while (strlen(long_name) < 4097) strcat(long_name, "Δ");
    IS(EINVAL, deltalock_lock_open(segment, long_name, &lock));
    CHECK(strstr(deltalock_last_error(), "4096 bytes"));
    IS(EINVAL, deltalock_segment_open(long_name, &other));
    CHECK(deltalock_last_error()[strlen(deltalock_last_error()) - 1] != "Δ"[0]);
    snprintf(long_name, sizeof long_name, "%s.missing/segment", getenv("DELTALOCK_SEGMENT"));
    IS(ENOENT, deltalock_segment_open(long_name, &other));
}

static void *be_an_outsider(void *unused) {
    IS(EPERM, deltalock_lock_release(lock));
    IS(EBUSY, deltalock_lock_try_acquire(lock, NULL));
    IS(ETIMEDOUT, deltalock_lock_acquire_timeout(lock, 5 * MS, NULL));
    IS(EPERM, deltalock_lock_release(lock));
    IS(EPERM, deltalock_lock_abandon(lock));
    IS(EPERM, deltalock_semaphore_release(semaphore, 0));
    return unused;
}

static void only_the_holder_releases(void) {
    int (*ways[])(const deltalock_lock *, uint64_t *) = {deltalock_lock_acquire,
                                                         deltalock_lock_acquire_shared};
    for (int way = 0; way < 2; way++) {
        size_t index;
        warm_up();
        OK(ways[way](lock, NULL));
        OK(deltalock_semaphore_acquire(semaphore, &index, NULL));
        on_thread(be_an_outsider);
        pid_t child = fork_child();
        if (child == 0) {
            be_an_outsider(NULL);
            OK(deltalock_lock_close(lock));
            OK(deltalock_semaphore_close(semaphore));
            exit(0);
        }
        OK(status_of(child));
        IS(EBUSY, deltalock_lock_close(lock));
        IS(EBUSY, deltalock_semaphore_close(semaphore));
        OK(deltalock_lock_release(lock));
        OK(deltalock_semaphore_release(semaphore, index));
    }
    OK(deltalock_lock_close(lock));
    OK(deltalock_semaphore_close(semaphore));
}

static void *take_and_end(void *unused) {
    size_t index;
    warm_up();
    OK(deltalock_lock_acquire(lock, NULL));
    OK(deltalock_semaphore_acquire(semaphore, &index, NULL));
    pthread_exit(unused);
}

// It is likely to have the dead thread's pthread_t.
static void *succeed(void *unused) {
    size_t index;
    IS(EPERM, deltalock_lock_release(lock));
    IS(EOWNERDEAD, deltalock_lock_try_acquire_shared(lock, NULL));
    OK(deltalock_lock_release(lock));
    IS(EOWNERDEAD, deltalock_lock_acquire(lock, NULL));
    OK(deltalock_lock_release(lock));
    IS(EOWNERDEAD, deltalock_semaphore_acquire(semaphore, &index, NULL));
    OK(deltalock_semaphore_release(semaphore, index));
    return unused;
}

static void an_ended_thread_or_killed_process_is_a_death(void) {
    on_thread(take_and_end);
    on_thread(succeed);
    pid_t child = fork_child();
    if (child == 0) {
        OK(deltalock_lock_acquire(lock, NULL));
        raise(SIGKILL);
    }
    IS(SIGKILL, status_of(child));
    IS(EOWNERDEAD, deltalock_lock_try_acquire(lock, NULL));
    OK(deltalock_lock_release(lock));
    OK(deltalock_lock_close(lock));
}

static pthread_key_t late_key;

static void take_late(void *unused) {
    (void)unused;
    OK(deltalock_lock_acquire(lock, NULL));
    OK(deltalock_lock_release(lock));
    OK(deltalock_lock_acquire(lock, NULL));
}

static void *end_with_a_destructor(void *unused) {
    warm_up();
    OK(pthread_key_create(&late_key, take_late));
    OK(pthread_setspecific(late_key, &late_key));
    return unused;
}

static void *inherit_nothing(void *unused) {
    IS(EPERM, deltalock_lock_release(lock));
    IS(EOWNERDEAD, deltalock_lock_acquire(lock, NULL));
    OK(deltalock_lock_release(lock));
    return unused;
}

static void a_destructor_that_runs_after_the_librarys_can_hold(void) {
    on_thread(end_with_a_destructor);
    on_thread(inherit_nothing);
}

static void take_in_the_last_round(void *round) {
    if ((intptr_t)round < PTHREAD_DESTRUCTOR_ITERATIONS) {
        OK(pthread_setspecific(late_key, (char *)round + 1));
    } else {
        OK(deltalock_lock_acquire(lock, NULL));
    }
}

static void *only_end(void *unused) {
    OK(pthread_setspecific(late_key, (void *)1));
    return unused;
}

// The library's own destructor never runs for this thread.
static void a_first_call_in_the_last_destructor_passes_nothing_on(void) {
    OK(pthread_key_create(&late_key, take_in_the_last_round));
    on_thread(only_end);
    on_thread(inherit_nothing);
}

static int hold_across_forks, release_in_child;

static void before_fork(void) {
    if (hold_across_forks) OK(deltalock_lock_acquire(lock, NULL));
}

static void in_child(void) {
    if (hold_across_forks) release_in_child = deltalock_lock_release(lock);
}

// As early as a program can: before main, and so before any segment is opened.
__attribute__((constructor(101))) static void set_fork_handlers(void) {
    OK(pthread_atfork(before_fork, NULL, in_child));
}

static void *fork_while_holding(void *unused) {
    for (int warm = 0; warm < 2; warm++, warm_up()) {
        pid_t child = fork_child();
        if (child == 0) {
            IS(EPERM, release_in_child);
            IS(EBUSY, deltalock_lock_try_acquire(lock, NULL));
            _exit(0);
        }
        OK(status_of(child));
        OK(deltalock_lock_release(lock));
    }
    return unused;
}

// The thread's first call is from the handler.
static void fork_handlers_can_acquire_and_a_childs_cannot_release(void) {
    hold_across_forks = 1;
    on_thread(fork_while_holding);
}

static void *read_too(void *unused) {
    OK(deltalock_lock_acquire_shared_timeout(lock, 1000 * MS, NULL));
    OK(deltalock_lock_release(lock));
    return unused;
}

static void readers_share_and_permits_are_numbered(void) {
    size_t first, second, third;
    uint64_t earlier, later;
    OK(deltalock_lock_acquire(lock, &earlier));
    OK(deltalock_lock_release(lock));
    OK(deltalock_lock_acquire_shared(lock, &later));
    CHECK(later > earlier);
    on_thread(read_too);
    OK(deltalock_semaphore_acquire(semaphore, &first, &earlier));
    OK(deltalock_semaphore_try_acquire(semaphore, &second, NULL));
    CHECK(first == 0 && second == 1);
    IS(EBUSY, deltalock_semaphore_try_acquire(semaphore, &third, NULL));
    IS(ETIMEDOUT, deltalock_semaphore_acquire_timeout(semaphore, MS, &third, NULL));
    IS(EDEADLK, deltalock_semaphore_acquire(semaphore, &third, NULL));
    IS(EPERM, deltalock_semaphore_release(semaphore, 2));
    OK(deltalock_semaphore_abandon(semaphore, first));
    IS(EOWNERDEAD, deltalock_semaphore_acquire(semaphore, &third, &later));
    CHECK(third == 0 && later > earlier);
}

enum { ENTRIES = 100000 };
static volatile long *counter;

static void *count(void *unused) {
    for (int i = 0; i < ENTRIES; i++) {
        OK(deltalock_lock_acquire(lock, NULL));
        *counter = *counter + 1;
        OK(deltalock_lock_release(lock));
    }
    return unused;
}

static void threads_and_processes_share_a_handle(void) {
    counter = mmap(NULL, sizeof *counter, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pid_t child = fork_child();
    pthread_t threads[3];
    for (int i = 0; i < 3; i++) OK(pthread_create(&threads[i], NULL, count, NULL));
    for (int i = 0; i < 3; i++) OK(pthread_join(threads[i], NULL));
    if (child == 0) exit(0);
    OK(status_of(child));
    IS(6 * ENTRIES, *counter);
}

static void *count_in_bursts(void *unused) {
    for (int burst = 0; burst < 20; burst++) {
        count(NULL);
        usleep(1000 * (burst % 5));
    }
    return unused;
}

// Each burst is long enough to open the fast path, and is often cut short by another thread's.
static void residents_that_share_a_handle_turn_each_other_out(void) {
    static long total;
    counter = &total;
    pthread_t threads[3];
    for (int i = 0; i < 3; i++) OK(pthread_create(&threads[i], NULL, count_in_bursts, NULL));
    for (int i = 0; i < 3; i++) OK(pthread_join(threads[i], NULL));
    IS(60 * ENTRIES, total);
    uint64_t token;
    OK(deltalock_lock_acquire(lock, &token));
    CHECK(token > 60 * ENTRIES);
}

static void *take_over(void *unused) {
    OK(deltalock_lock_acquire(lock, NULL));
    IS(1, *counter);
    OK(deltalock_lock_release(lock));
    return unused;
}

static void a_resident_keeps_out_a_thread_that_shares_its_handle(void) {
    static long done;
    counter = &done;
    warm_up();
    OK(deltalock_lock_acquire(lock, NULL));
    pthread_t thread;
    OK(pthread_create(&thread, NULL, take_over, NULL));
    usleep(30000);
    done = 1;
    OK(deltalock_lock_release(lock));
    OK(pthread_join(thread, NULL));
    IS(EPERM, deltalock_lock_release(lock));
    OK(deltalock_lock_close(lock));
}

static long abandons, deaths_seen;
static atomic_int finished;

static void take_and_count_deaths(void) {
    int code = deltalock_lock_acquire(lock, NULL);
    deaths_seen += code == EOWNERDEAD;
    CHECK(code == 0 || code == EOWNERDEAD);
    IS(abandons, deaths_seen);
}

static void *drop_in(void *unused) {
    for (int i = 0; i < 100; i++) {
        usleep(10000);
        take_and_count_deaths();
        OK(deltalock_lock_release(lock));
    }
    finished = 1;
    return unused;
}

static void a_residents_every_abandon_is_reported_once(void) {
    pthread_t thread;
    warm_up();
    OK(pthread_create(&thread, NULL, drop_in, NULL));
    for (long i = 0; !finished; i++) {
        take_and_count_deaths();
        abandons += i % 2;
        OK(i % 2 ? deltalock_lock_abandon(lock) : deltalock_lock_release(lock));
    }
    OK(pthread_join(thread, NULL));
    CHECK(deaths_seen > 0);
}

static void a_standby_follows_a_killed_leader(void) {
    deltalock_leadership *leadership;
    deltalock_observer *observer;
    deltalock_leader first, second;
    uint64_t term;
    OK(deltalock_observer_open(election, &observer));
    OK(deltalock_observer_next(observer, 0, &first));
    IS(0, first.term);
    IS(ETIMEDOUT, deltalock_observer_next(observer, MS, &first));
    pid_t child = fork_child();
    if (child == 0) {
        OK(deltalock_election_campaign(election, "child", 5, &leadership));
        pause();
    }
    OK(deltalock_observer_next(observer, DELTALOCK_FOREVER, &first));
    CHECK(first.pid == child && first.length == 5 && strcmp(first.value, "child") == 0);
    IS(EBUSY, deltalock_election_try_campaign(election, "", 0, &leadership));
    IS(ETIMEDOUT, deltalock_election_campaign_timeout(election, "", 0, MS, &leadership));
    kill(child, SIGKILL);
    IS(EOWNERDEAD, deltalock_election_campaign(election, "parent", 6, &leadership));
    IS(SIGKILL, status_of(child));

    if ((child = fork_child()) == 0) {
        IS(EPERM, deltalock_leadership_check(leadership));
        IS(EPERM, deltalock_leadership_resign(leadership));
        exit(0);
    }
    OK(status_of(child));
    static char longest[DELTALOCK_MAX_VALUE];
    OK(deltalock_leadership_proclaim(leadership, memset(longest, 'x', sizeof longest), sizeof longest));
    OK(deltalock_leadership_term(leadership, &term));
    OK(deltalock_election_leader(election, &second));
    CHECK(second.term == term && term > first.term && strlen(second.value) == sizeof longest);
    OK(deltalock_leadership_resign(leadership));
    OK(deltalock_election_try_campaign(election, "", 0, &leadership));
    OK(deltalock_observer_close(observer));
}

static void a_lease_runs_out(void) {
    deltalock_election *leased;
    deltalock_leadership *old, *next;
    OK(deltalock_election_open(segment, "election", 20 * MS, &leased));
    OK(deltalock_election_campaign(leased, "old", 3, &old));
    OK(deltalock_election_close(leased));
    IS(EOWNERDEAD, deltalock_election_campaign(election, "new", 3, &next));
    IS(ESTALE, deltalock_leadership_renew(old));
    IS(ESTALE, deltalock_leadership_resign(old));
    OK(deltalock_leadership_renew(next));
}

static void *work_with_cancellation_pending(void *done) {
    deltalock_segment *again;
    OK(pthread_cancel(pthread_self()));
    OK(deltalock_segment_open_default(&again));
    for (int i = 0; i < 3; i++) IS(ETIMEDOUT, deltalock_lock_acquire_timeout(lock, 20 * MS, NULL));
    OK(deltalock_segment_close(again));
    *(int *)done = 1;
    pthread_testcancel();
    return NULL;
}

static void cancellation_waits_for_the_return(void) {
    pthread_t thread;
    void *result;
    int done = 0;
    warm_up();
    OK(deltalock_lock_acquire(lock, NULL));
    OK(pthread_create(&thread, NULL, work_with_cancellation_pending, &done));
    OK(pthread_join(thread, &result));
    CHECK(done && result == PTHREAD_CANCELED);
}

static void begin_with_cancellation_pending(void) {
    OK(pthread_cancel(pthread_self()));
    OK(deltalock_lock_acquire(lock, NULL));
    OK(deltalock_lock_release(lock));
}

static pthread_barrier_t turns;

static void *use_another_segment_first(void *other_lock) {
    OK(deltalock_lock_acquire(other_lock, NULL));
    OK(deltalock_lock_release(other_lock));
    pthread_barrier_wait(&turns);
    pthread_barrier_wait(&turns);
    begin_with_cancellation_pending();
    return NULL;
}

// A first acquisition may have to join its segment, or clear away one that has been closed.
static void a_first_acquisition_is_no_cancellation_point(void) {
    char path[4096];
    deltalock_segment *other;
    deltalock_lock *other_lock;
    pthread_t thread;
    void *result;
    snprintf(path, sizeof path, "%s.other", getenv("DELTALOCK_SEGMENT"));
    OK(deltalock_segment_open(path, &other));
    OK(deltalock_lock_open(other, "lock", &other_lock));
    OK(pthread_barrier_init(&turns, NULL, 2));
    OK(pthread_create(&thread, NULL, use_another_segment_first, other_lock));
    pthread_barrier_wait(&turns);
    OK(deltalock_lock_close(other_lock));
    OK(deltalock_segment_close(other));
    warm_up();
    pthread_barrier_wait(&turns);
    OK(pthread_join(thread, &result));
    CHECK(result != PTHREAD_CANCELED);
    OK(unlink(path));

    pid_t child = fork_child();
    if (child == 0) {
        begin_with_cancellation_pending();
        _exit(42);
    }
    IS(42, WEXITSTATUS(status_of(child)));
}

static void *contend_with_cancellation_pending(void *unused) {
    OK(pthread_cancel(pthread_self()));
    for (int i = 0; i < 20000; i++) {
        OK(deltalock_lock_acquire(lock, NULL));
        if (i % 16 == 0) sched_yield();
        OK(deltalock_lock_release(lock));
        if (deltalock_lock_try_acquire(lock, NULL) == 0) OK(deltalock_lock_release(lock));
    }
    return unused;
}

// Contended entries nap, and the C library's own sleeps are cancellation points.
static void contention_is_no_cancellation_point(void) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++)
        OK(pthread_create(&threads[i], NULL, contend_with_cancellation_pending, NULL));
    for (int i = 0; i < 4; i++) {
        void *result;
        OK(pthread_join(threads[i], &result));
        CHECK(result != PTHREAD_CANCELED);
    }
}

static void release_at_exit(void) {
    OK(deltalock_lock_release(lock));
    OK(deltalock_lock_acquire_shared(lock, NULL));
    OK(deltalock_lock_release(lock));
    OK(deltalock_lock_close(lock));
}

static void exit_handlers_can_release(void) {
    OK(deltalock_segment_close(segment));
    OK(deltalock_lock_acquire_shared(lock, NULL));
    OK(atexit(release_at_exit));
}

int main(int argc, char **argv) {
    static const struct test_case cases[] = {
        CASE(tokens_rise_and_reentry_is_refused),
        CASE(the_version_is_the_packages),
        CASE(null_pointers_are_errors),
        CASE(bad_input_names_its_cause),
        CASE(only_the_holder_releases),
        CASE(an_ended_thread_or_killed_process_is_a_death),
        CASE(a_destructor_that_runs_after_the_librarys_can_hold),
        CASE(a_first_call_in_the_last_destructor_passes_nothing_on),
        CASE(fork_handlers_can_acquire_and_a_childs_cannot_release),
        CASE(readers_share_and_permits_are_numbered),
        CASE(threads_and_processes_share_a_handle),
        CASE(residents_that_share_a_handle_turn_each_other_out),
        CASE(a_resident_keeps_out_a_thread_that_shares_its_handle),
        CASE(a_residents_every_abandon_is_reported_once),
        CASE(a_standby_follows_a_killed_leader),
        CASE(a_lease_runs_out),
        CASE(cancellation_waits_for_the_return),
        CASE(a_first_acquisition_is_no_cancellation_point),
        CASE(contention_is_no_cancellation_point),
        CASE(exit_handlers_can_release),
    };
    if (argc > 1) {
        OK(deltalock_segment_open_default(&segment));
        OK(deltalock_lock_open(segment, "lock", &lock));
        OK(deltalock_semaphore_open(segment, "semaphore", 2, &semaphore));
        OK(deltalock_election_open(segment, "election", 0, &election));
    }
    return run_case(cases, sizeof cases / sizeof *cases, argv[1]);
}
