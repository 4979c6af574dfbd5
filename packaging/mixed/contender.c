// A C contender: see referee.py.
#include <deltalock.h>
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static int check(int code) {
    if (code != 0 && code != EOWNERDEAD) errx(1, "%s", deltalock_last_error());
    return code == EOWNERDEAD;
}

int main(int argc, char **argv) {
    if (argc != 4) errx(64, "usage: contender ME LOCK ENTRIES");
    deltalock_segment *segment;
    deltalock_lock *lock;
    check(deltalock_segment_open_default(&segment));
    check(deltalock_lock_open(segment, argv[2], &lock));
    for (int left = atoi(argv[3]); left-- > 0;) {
        uint64_t token;
        int died = check(deltalock_lock_acquire(lock, &token));
        dprintf(1, "in %s %" PRIu64 " %d\n", argv[1], token, died);
        if (left == 0) {
            dprintf(1, "stall %s\n", argv[1]);
            sleep(300);
        }
        usleep(100);
        dprintf(1, "out %s\n", argv[1]);
        check(deltalock_lock_release(lock));
    }
}
