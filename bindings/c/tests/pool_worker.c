// One sender or receiver of a pool whose members are killed at random, and whose log is checked
// afterwards: `pool_worker SEGMENT send|receive LOG`. pool_worker.cpp is the same in C++.
#define _GNU_SOURCE
#include "pool.h"
#include <deltalock.h>

static void check(int code) {
    if (code != 0) errx(1, "%s", deltalock_last_error());
}

static void send_one(deltalock_queue *pool, uint64_t id) {
    record(SENDING, id, 0);
    if (id % 2 == 1) {
        unsigned char bytes[LONGEST];
        fill(bytes, id);
        check(deltalock_queue_send(pool, bytes, length_of(id)));
    } else {
        deltalock_draft *draft;
        check(deltalock_queue_reserve(pool, length_of(id), &draft));
        fill(deltalock_draft_data(draft), id);
        check(deltalock_draft_send(draft, length_of(id)));
    }
    record(SENT, id, 0);
}

static void receive_one(deltalock_queue *pool, uint64_t me) {
    deltalock_message *message;
    check(deltalock_queue_receive(pool, &message));
    uint64_t id = record_receipt(deltalock_message_data(message), deltalock_message_length(message),
                                 me | deltalock_message_attempt(message));
    check(deltalock_message_done(message));
    record(DONE, id, me);
}

int main(int argc, char **argv) {
    const int is_sender = begin(argc, argv);
    const uint64_t me = (uint64_t)getpid() << 32;
    deltalock_segment *segment;
    deltalock_queue *pool;
    check(deltalock_segment_open(argv[1], &segment));
    check(deltalock_queue_open(segment, "pool", DELTALOCK_ANY_SIZE, DELTALOCK_ANY_SIZE, &pool));
    for (uint64_t n = 1;; n++) {
        if (is_sender) send_one(pool, me | n);
        else receive_one(pool, me);
    }
}
