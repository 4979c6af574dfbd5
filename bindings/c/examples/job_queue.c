// A worker pool that loses no job when a worker is killed.
//   cc -o job_queue job_queue.c $(pkg-config --cflags --libs deltalock)
//   ./job_queue &             a worker; start as many as you like
//   ./job_queue a b c         sends three jobs, and waits until all are done
#include <deltalock.h>
#include <err.h>
#include <stdio.h>
#include <string.h>

static void check(int code) {
    if (code != 0) errx(1, "%s", deltalock_last_error());
}

static void work(deltalock_queue *jobs) {
    for (;;) {
        deltalock_message *job;
        check(deltalock_queue_receive(jobs, &job));
        const char *text = deltalock_message_data(job);
        const int length = (int)deltalock_message_length(job);
        // A job that has killed three workers would probably kill this one too.
        if (deltalock_message_attempt(job) > 3) printf("dropped %.*s\n", length, text);
        else printf("did %.*s\n", length, text);
        fflush(stdout);
        // If this process dies before the next line, another worker gets the job.
        check(deltalock_message_done(job));
    }
}

int main(int argc, char **argv) {
    deltalock_segment *segment;
    deltalock_queue *jobs;
    check(deltalock_segment_open_default(&segment));
    check(deltalock_queue_open(segment, "jobs", 1024, 4096, &jobs));
    if (argc == 1) work(jobs);

    for (int i = 1; i < argc; i++) check(deltalock_queue_send(jobs, argv[i], strlen(argv[i])));
    check(deltalock_queue_join(jobs, DELTALOCK_FOREVER, NULL));
    check(deltalock_queue_close(jobs));
    return deltalock_segment_close(segment);
}
