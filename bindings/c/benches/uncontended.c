// Lock and unlock with nobody else about: the shared library beside a robust process-shared pthread
// mutex, and beside two calls into the library that do nothing. They take turns in short rounds, so
// that all meet the same machine.
#define _GNU_SOURCE
#include <deltalock.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

enum { ROUNDS = 2001, PAIRS = 10000 };

static double now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e9 + now.tv_nsec;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double report(const char *what, double *samples) {
    qsort(samples, ROUNDS, sizeof *samples, ascending);
    printf("%-28s %8.2f  (quartiles %.2f to %.2f)\n", what, samples[ROUNDS / 2], samples[ROUNDS / 4],
           samples[ROUNDS * 3 / 4]);
    return samples[ROUNDS / 2];
}

int main(void) {
    deltalock_segment *segment;
    deltalock_lock *lock;
    if (deltalock_segment_open_default(&segment) || deltalock_lock_open(segment, "bench", &lock)) {
        fprintf(stderr, "%s\n", deltalock_last_error());
        return 2;
    }
    pthread_mutex_t *mutex =
        mmap(NULL, sizeof *mutex, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_t attributes;
    int failed = mutex == MAP_FAILED || pthread_mutexattr_init(&attributes) ||
                 pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED) ||
                 pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST) ||
                 pthread_mutex_init(mutex, &attributes);

    static double ours[ROUNDS], theirs[ROUNDS], empty[ROUNDS], ratios[ROUNDS];
    for (int round = 0; round < ROUNDS && !failed; round++) {
        uint64_t token;
        double start = now_ns();
        for (int i = 0; i < PAIRS; i++) {
            failed |= deltalock_lock_acquire(lock, &token);
            failed |= deltalock_lock_release(lock);
        }
        double middle = now_ns();
        for (int i = 0; i < PAIRS; i++) {
            failed |= pthread_mutex_lock(mutex);
            failed |= pthread_mutex_unlock(mutex);
        }
        double end = now_ns();
        for (int i = 0; i < PAIRS; i++) {
            deltalock_version();
            deltalock_version();
        }
        empty[round] = (now_ns() - end) / PAIRS;
        theirs[round] = (end - middle) / PAIRS;
        ours[round] = (middle - start) / PAIRS;
        ratios[round] = theirs[round] / ours[round];
    }
    if (failed) {
        fprintf(stderr, "a call failed\n");
        return 2;
    }
    printf("C, uncontended: medians of %d rounds of %d lock and unlock pairs\n", ROUNDS, PAIRS);
    report("deltalock, ns", ours);
    report("robust pthread mutex, ns", theirs);
    report("two empty calls, ns", empty);
    return report("times as fast (target 1.7)", ratios) < 1.7;
}
