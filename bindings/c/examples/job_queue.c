// A bounded job queue that any of its users may be killed in.
// `job_queue ID` puts jobs for ever, and `job_queue` takes them. Both print each job.
#include <deltalock.h>
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum { ROOM = 8 };
struct job { uint64_t producer, number; };
struct queue { uint64_t taken, put; struct job jobs[ROOM]; };

// A death leaves nothing to repair, since the value is always whole.
static void check(int code) {
    if (code != 0 && code != EOWNERDEAD) errx(1, "%s", deltalock_last_error());
}

int main(int argc, char **argv) {
    deltalock_segment *segment;
    deltalock_lock *lock;
    deltalock_condvar *changed;
    deltalock_value *value;
    struct queue queue;
    check(deltalock_segment_open_default(&segment));
    check(deltalock_lock_open(segment, "queue.lock", &lock));
    check(deltalock_condvar_open(segment, "queue.changed", &changed));
    check(deltalock_value_open(segment, "queue", sizeof queue, &value));

    const int is_producer = argc > 1;
    for (uint64_t number = 0;; number++) {
        check(deltalock_lock_acquire(lock, NULL));
        for (;;) {
            check(deltalock_value_get(value, &queue, sizeof queue, NULL));
            if (queue.put - queue.taken != (is_producer ? ROOM : 0)) break;
            check(deltalock_condvar_wait(changed, lock, NULL));
        }
        struct job *place = &queue.jobs[(is_producer ? queue.put++ : queue.taken++) % ROOM];
        if (is_producer) *place = (struct job){strtoull(argv[1], NULL, 10), number};
        // Notifying comes first, so that no death can leave a change untold.
        check(deltalock_condvar_notify_all(changed));
        check(deltalock_value_set(value, &queue, sizeof queue));
        check(deltalock_lock_release(lock));
        printf("%" PRIu64 " %" PRIu64 "\n", place->producer, place->number);
        fflush(stdout);
    }
}
