// As pool_worker.c, through the C++ classes.
#include "pool.h"
#include <deltalock.hpp>

static void send_one(deltalock::queue &pool, uint64_t id) {
    record(SENDING, id, 0);
    if (id % 2 == 1) {
        char bytes[LONGEST];
        fill(bytes, id);
        pool.send({bytes, length_of(id)});
    } else {
        auto draft = pool.reserve(length_of(id));
        fill(draft.data(), id);
        draft.send();
    }
    record(SENT, id, 0);
}

static void receive_one(deltalock::queue &pool, uint64_t me) {
    auto message = pool.receive();
    const uint64_t id = record_receipt(message.data(), message.size(), me | message.attempt());
    message.done();
    record(DONE, id, me);
}

int main(int argc, char **argv) {
    const bool is_sender = begin(argc, argv);
    const uint64_t me = static_cast<uint64_t>(getpid()) << 32;
    deltalock::queue pool(deltalock::segment(argv[1]), "pool");
    for (uint64_t n = 1;; n++) {
        if (is_sender) send_one(pool, me | n);
        else receive_one(pool, me);
    }
}
