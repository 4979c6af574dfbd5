// Takes a lock, and then wins an election.
//   cc main_job.c $(pkg-config --cflags --libs deltalock)
#include <deltalock.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

// Ends the program on an error, and says whether the last holder died.
static int check(int code) {
    if (code != 0 && code != EOWNERDEAD) {
        fprintf(stderr, "%s\n", deltalock_last_error());
        exit(1);
    }
    return code == EOWNERDEAD;
}

int main(void) {
    deltalock_segment *segment;
    check(deltalock_segment_open_default(&segment));

    deltalock_lock *lock;
    uint64_t token;
    check(deltalock_lock_open(segment, "jobs", &lock));
    int died = check(deltalock_lock_acquire(lock, &token));
    printf("locked: owner_died=%d token=%" PRIu64 "\n", died, token);
    check(deltalock_lock_release(lock));
    check(deltalock_lock_close(lock));

    deltalock_election *election;
    deltalock_leadership *leadership;
    deltalock_leader leader;
    check(deltalock_election_open(segment, "scheduler", 0, &election));
    check(deltalock_election_campaign(election, "me", 2, &leadership));
    check(deltalock_election_leader(election, &leader));
    printf("leader: %s\n", leader.value);
    check(deltalock_leadership_resign(leadership));
    check(deltalock_election_close(election));
    return deltalock_segment_close(segment);
}
