// Waits that start without blocking and have a descriptor to poll.
#define _GNU_SOURCE
#include "fixture.h"
#include <dirent.h>
#include <fcntl.h>
#include <pthread.h>
#include <sys/resource.h>

static void *release(void *grant) {
    OK(deltalock_grant_release(grant));
    return NULL;
}

static void a_kill_ends_the_wait_and_any_thread_releases(void) {
    deltalock_lock *mutex;
    deltalock_pending *wait;
    deltalock_grant *grant;
    void *data;
    pthread_t thread;
    pid_t child;
    OK(deltalock_mutex_open(segment(), "mutex", 8, &data, &mutex));
    IN_CHILD(child, OK(deltalock_lock_acquire(mutex, data)));
    OK(deltalock_lock_acquire_start(mutex, &wait));
    IS(0, is_readable(wait, 20));
    IS(EINPROGRESS, deltalock_pending_finish_grant(wait, &grant));
    kill_child(child);
    IS(EINVAL, deltalock_pending_finish(ended(wait)));
    CHECK(strstr(deltalock_last_error(), "deltalock_pending_finish_grant"));
    IS(EOWNERDEAD, deltalock_pending_finish_grant(wait, &grant));
    IS(EINVAL, deltalock_pending_finish(wait));
    OK(deltalock_pending_close(wait));
    CHECK(*(uint64_t *)data > 0 && deltalock_grant_token(grant) > *(uint64_t *)data);
    IS(EBUSY, deltalock_lock_try_acquire(mutex, NULL));
    OK(pthread_create(&thread, NULL, release, grant));
    OK(pthread_join(thread, NULL));
    OK(deltalock_lock_acquire_timeout(mutex, PATIENCE, NULL));
}

static void closing_passes_on_what_was_not_seen(void) {
    OPEN(lock, lock);
    OPEN_SIZED(queue, jobs, 2, 8);
    OPEN_SIZED(election, office, 0);
    deltalock_leadership *leadership;
    deltalock_pending *wait;
    OK(deltalock_lock_acquire(lock, NULL));
    OK(deltalock_lock_abandon(lock));
    OK(deltalock_lock_acquire_start(lock, &wait));
    OK(deltalock_pending_close(ended(wait)));
    IS(EOWNERDEAD, deltalock_lock_acquire_timeout(lock, PATIENCE, NULL));

    OK(deltalock_election_campaign(office, NULL, 0, &leadership));
    OK(deltalock_leadership_abandon(leadership));
    OK(deltalock_election_campaign_start(office, NULL, 0, &wait));
    OK(deltalock_pending_close(ended(wait)));
    IS(EOWNERDEAD, deltalock_election_campaign_timeout(office, NULL, 0, PATIENCE, &leadership));

    OK(deltalock_queue_send_start(jobs, "never", 5, &wait));
    OK(deltalock_pending_close(ended(wait)));
    OK(deltalock_queue_send(jobs, "job", 3));
    OK(deltalock_queue_receive_start(jobs, &wait));
    OK(deltalock_pending_close(ended(wait)));
    expect(jobs, "job", 1);
}

static void a_close_that_races_a_grant_leaves_the_lock_free(void) {
    OPEN(lock, lock);
    for (int round = 0; round < 100; round++) {
        deltalock_pending *wait;
        OK(deltalock_lock_acquire_timeout(lock, PATIENCE, NULL));
        OK(deltalock_lock_acquire_start(lock, &wait));
        const int fd = deltalock_pending_fd(wait);
        OK(deltalock_lock_release(lock));
        if (round % 2) usleep(round);
        OK(deltalock_pending_close(wait));
        IS(-1, fcntl(fd, F_GETFD));
    }
}

static void readers_and_permits_are_granted(void) {
    OPEN(lock, lock);
    OPEN_SIZED(semaphore, pool, 3);
    deltalock_pending *wait;
    deltalock_grant *grant;
    size_t index;
    OK(deltalock_lock_acquire_shared(lock, NULL));
    OK(deltalock_lock_acquire_shared_start(lock, &wait));
    OK(deltalock_pending_finish_grant(ended(wait), &grant));

    OK(deltalock_semaphore_acquire(pool, &index, NULL));
    OK(deltalock_semaphore_acquire_start(pool, 3, &wait));
    IS(0, is_readable(wait, 20));
    OK(deltalock_semaphore_release(pool, index));
    OK(deltalock_pending_finish_grant(ended(wait), &grant));
    OK(deltalock_grant_index(grant, 2, &index));
    IS(2, index);
    IS(EINVAL, deltalock_grant_index(grant, 3, &index));
    OK(deltalock_grant_abandon(grant));
    IS(EOWNERDEAD, deltalock_semaphore_acquire_timeout(pool, PATIENCE, &index, NULL));
    OK(deltalock_semaphore_acquire_start(pool, 4, &wait));
    IS(EINVAL, deltalock_pending_finish_grant(ended(wait), &grant));
}

static void a_standby_and_an_observer_hear_of_a_kill(void) {
    OPEN_SIZED(election, office, 0);
    deltalock_leadership *leadership;
    deltalock_observer *observer;
    deltalock_pending *campaign, *change, *lost;
    deltalock_leader leader;
    pid_t child;
    IN_CHILD(child, OK(deltalock_election_campaign(office, "old", 3, &leadership)));
    OK(deltalock_observer_open(office, &observer));
    OK(deltalock_observer_next_start(observer, &change));
    OK(deltalock_pending_finish_leader(ended(change), &leader));
    IS(child, leader.pid);
    OK(deltalock_observer_next_start(observer, &change));
    OK(deltalock_election_campaign_start(office, "new", 3, &campaign));
    IS(0, is_readable(campaign, 20) + is_readable(change, 0));
    kill_child(child);
    IS(EOWNERDEAD, deltalock_pending_finish_leadership(ended(campaign), &leadership));
    OK(deltalock_pending_close(ended(change)));
    OK(deltalock_observer_next(observer, 0, &leader));
    OK(strcmp(leader.value, "new"));
    OK(deltalock_leadership_wait_lost_start(leadership, &lost));
    IS(0, is_readable(lost, 20));
    OK(deltalock_leadership_resign(leadership));
    OK(deltalock_pending_finish(ended(lost)));
}

static void values_events_and_barriers_end_their_waits(void) {
    OPEN_SIZED(value, value, 1);
    OPEN_SIZED(barrier, start, 2);
    OPEN(event, go);
    deltalock_pending *changed, *set, *met;
    size_t index;
    OK(deltalock_value_wait_changed_start(value, 0, &changed));
    OK(deltalock_event_wait_start(go, &set));
    OK(deltalock_barrier_wait_start(start, &met));
    IS(0, is_readable(changed, 20) + is_readable(set, 0) + is_readable(met, 0));
    pid_t child = fork_child();
    if (child == 0) {
        OK(deltalock_value_set(value, "x", 1));
        OK(deltalock_event_set(go));
        OK(deltalock_barrier_wait(start, PATIENCE, NULL, &index));
        _exit((int)index);
    }
    OK(deltalock_pending_finish(ended(changed)));
    OK(deltalock_pending_finish(ended(set)));
    OK(deltalock_pending_finish_index(ended(met), &index));
    IS(1, index + (status_of(child) >> 8));
}

static void a_queue_ends_sends_receives_and_joins(void) {
    OPEN_SIZED(queue, jobs, 1, 8);
    deltalock_pending *send, *receive, *join;
    deltalock_message *message;
    pid_t child;
    OK(deltalock_queue_send_start(jobs, "too large", 9, &send));
    IS(EMSGSIZE, deltalock_pending_finish(ended(send)));
    OK(deltalock_queue_send(jobs, "old", 3));
    IN_CHILD(child, OK(deltalock_queue_receive(jobs, &message)));
    OK(deltalock_queue_send_start(jobs, "new", 3, &send));
    OK(deltalock_queue_receive_start(jobs, &receive));
    OK(deltalock_queue_join_start(jobs, &join));
    IS(0, is_readable(send, 20) + is_readable(receive, 0) + is_readable(join, 0));
    kill_child(child);
    OK(deltalock_pending_finish_message(ended(receive), &message));
    consume(message, "old", 2);
    OK(deltalock_pending_finish(ended(join)));
    OK(deltalock_pending_finish(ended(send)));
    expect(jobs, "new", 1);
}

static void a_child_leaves_its_parents_waits_and_grants_alone(void) {
    OPEN(lock, lock);
    deltalock_pending *first, *second;
    deltalock_grant *grant, *next;
    pid_t child;
    OK(deltalock_lock_acquire_start(lock, &first));
    OK(deltalock_pending_finish_grant(ended(first), &grant));
    OK(deltalock_lock_acquire_start(lock, &second));
    IN_CHILD(child, IS(EPERM, deltalock_pending_finish_grant(second, &next));
             OK(deltalock_pending_close(second)); IS(EPERM, deltalock_grant_release(grant)));
    kill_child(child);
    IS(0, is_readable(second, 20));
    OK(deltalock_grant_release(grant));
    OK(deltalock_pending_finish_grant(ended(second), &next));
}

static void the_descriptor_is_never_a_standard_one(void) {
    OPEN(event, go);
    deltalock_pending *wait;
    close(0);
    close(1);
    OK(deltalock_event_wait_start(go, &wait));
    CHECK(deltalock_pending_fd(wait) > 2);
    IS(FD_CLOEXEC, fcntl(deltalock_pending_fd(wait), F_GETFD));
    OK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}));
    IS(EMFILE, deltalock_event_wait_start(go, &wait));
    IS(-1, deltalock_pending_fd(wait));
}

static int threads(void) {
    int count = -2;
    DIR *tasks = opendir("/proc/self/task");
    while (readdir(tasks)) count++;
    closedir(tasks);
    return count;
}

static void two_thousand_waits_share_a_few_threads(void) {
    enum { COUNT = 2000 };
    static deltalock_lock *locks[COUNT];
    static deltalock_pending *waits[COUNT];
    struct rlimit files;
    pid_t child;
    OK(getrlimit(RLIMIT_NOFILE, &files));
    files.rlim_cur = files.rlim_max;
    if (files.rlim_max < COUNT + 100 || setrlimit(RLIMIT_NOFILE, &files) != 0) {
        puts("SKIPPED: 2,000 pending waits need a higher limit on open files");
        return;
    }
    for (int i = 0; i < COUNT; i++) {
        char name[16];
        sprintf(name, "%d", i);
        OK(deltalock_lock_open(segment(), name, &locks[i]));
    }
    IN_CHILD(child, for (int i = 0; i < COUNT; i++) OK(deltalock_lock_acquire(locks[i], NULL)));
    for (int i = 0; i < COUNT; i++) OK(deltalock_lock_acquire_start(locks[i], &waits[i]));
    CHECK(threads() <= 100);
    kill_child(child);
    for (int i = 0; i < COUNT; i++) {
        deltalock_grant *grant;
        IS(EOWNERDEAD, deltalock_pending_finish_grant(ended(waits[i]), &grant));
        OK(deltalock_pending_close(waits[i]));
        OK(deltalock_grant_release(grant));
    }
}

int main(int argc, char **argv) {
    static const struct test_case cases[] = {
        CASE(a_kill_ends_the_wait_and_any_thread_releases),
        CASE(closing_passes_on_what_was_not_seen),
        CASE(a_close_that_races_a_grant_leaves_the_lock_free),
        CASE(readers_and_permits_are_granted),
        CASE(a_standby_and_an_observer_hear_of_a_kill),
        CASE(values_events_and_barriers_end_their_waits),
        CASE(a_queue_ends_sends_receives_and_joins),
        CASE(a_child_leaves_its_parents_waits_and_grants_alone),
        CASE(the_descriptor_is_never_a_standard_one),
        CASE(two_thousand_waits_share_a_few_threads),
    };
    return run_case(cases, sizeof cases / sizeof *cases, argc > 1 ? argv[1] : NULL);
}
