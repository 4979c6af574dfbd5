// A prepared thread neither allocates nor faults. It counts by standing in for glibc's allocator.
#define _GNU_SOURCE
#include "check.h"
#include <pthread.h>
#include <sys/resource.h>

static _Thread_local long allocations;
void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *malloc(size_t size) { return allocations++, __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return allocations++, __libc_calloc(count, size); }
void *realloc(void *old, size_t size) { return allocations++, __libc_realloc(old, size); }

static deltalock_segment *segment;
static deltalock_lock *lock, *dead;
static deltalock_semaphore *semaphore;

static long faults(void) {
    struct rusage usage;
    OK(getrusage(RUSAGE_THREAD, &usage));
    return usage.ru_minflt + usage.ru_majflt;
}

static void work(void) {
    size_t index;
    IS(EOWNERDEAD, deltalock_lock_acquire(dead, NULL));
    OK(deltalock_lock_abandon(dead));
    // Enough to move in as the resident.
    for (int round = 0; round < 40000; round++) {
        OK(deltalock_lock_acquire(lock, NULL));
        OK(deltalock_lock_release(lock));
    }
    OK(deltalock_lock_acquire_shared(lock, NULL));
    for (int count = 1; count < DELTALOCK_PREPARED_HOLDS; count++)
        OK(deltalock_semaphore_acquire(semaphore, &index, NULL));
    IS(EBUSY, deltalock_semaphore_try_acquire(semaphore, &index, NULL));
    IS(ETIMEDOUT, deltalock_semaphore_acquire_timeout(semaphore, 2 * MS, &index, NULL));
    for (index = 0; index < DELTALOCK_PREPARED_HOLDS - 1; index++)
        OK(deltalock_semaphore_release(semaphore, index));
    OK(deltalock_lock_release(lock));
}

static void *measure(void *is_prepared) {
    if (is_prepared) OK(deltalock_segment_prepare_thread(segment));
    faults();
    const long allocated = allocations, faulted = faults();
    work();
    if (is_prepared) {
        IS(faulted, faults());
        IS(allocated, allocations);
    } else {
        CHECK(faults() > faulted && allocations > allocated);
    }
    return NULL;
}

static void on_a_thread(void *is_prepared) {
    // glibc allocates when a thread first sets a key past the 32nd.
    pthread_key_t key;
    for (int count = 0; count < 40; count++) OK(pthread_key_create(&key, NULL));
    OK(deltalock_segment_open_default(&segment));
    OK(deltalock_lock_open(segment, "a", &lock));
    OK(deltalock_lock_open(segment, "dead", &dead));
    OK(deltalock_semaphore_open(segment, "s", DELTALOCK_PREPARED_HOLDS - 1, &semaphore));
    OK(deltalock_lock_acquire(dead, NULL));
    OK(deltalock_lock_abandon(dead));
    pthread_t thread;
    OK(pthread_create(&thread, NULL, measure, is_prepared));
    OK(pthread_join(thread, NULL));
}

static void a_prepared_thread_neither_allocates_nor_faults(void) {
    IS(EINVAL, deltalock_segment_prepare_thread(NULL));
    on_a_thread(&segment);
}

static void any_other_does_both(void) { on_a_thread(NULL); }

int main(int count, char **arguments) {
    static const struct test_case cases[] = {
        CASE(a_prepared_thread_neither_allocates_nor_faults),
        CASE(any_other_does_both),
    };
    return run_case(cases, sizeof cases / sizeof *cases, count > 1 ? arguments[1] : NULL);
}
