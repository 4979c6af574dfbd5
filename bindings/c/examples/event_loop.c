// A hot standby in an epoll loop. It becomes the leader when no other copy is, and then prints the
// messages of the queue "jobs". SIGINT or SIGTERM ends it at any stage.
//   cc -o event_loop event_loop.c $(pkg-config --cflags --libs deltalock)
#define _GNU_SOURCE
#include <deltalock.h>
#include <err.h>
#include <signal.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/signalfd.h>

static int loop;

static void check(int code) {
    if (code != 0 && code != EOWNERDEAD) errx(1, "%s", deltalock_last_error());
}

static void watch(int fd) {
    struct epoll_event event = {.events = EPOLLIN, .data.fd = fd};
    if (epoll_ctl(loop, EPOLL_CTL_ADD, fd, &event) != 0) err(1, "epoll_ctl");
}

// Takes a wait out of the loop and frees it. If it has not been finished, this cancels it.
static void forget(deltalock_pending *wait) {
    epoll_ctl(loop, EPOLL_CTL_DEL, deltalock_pending_fd(wait), NULL);
    check(deltalock_pending_close(wait));
}

int main(void) {
    sigset_t stop;
    sigemptyset(&stop);
    sigaddset(&stop, SIGINT);
    sigaddset(&stop, SIGTERM);
    sigprocmask(SIG_BLOCK, &stop, NULL);
    const int signals = signalfd(-1, &stop, SFD_CLOEXEC);
    loop = epoll_create1(EPOLL_CLOEXEC);
    watch(signals);

    deltalock_segment *segment;
    deltalock_election *election;
    deltalock_queue *jobs;
    check(deltalock_segment_open_default(&segment));
    check(deltalock_election_open(segment, "printer", 0, &election));
    check(deltalock_queue_open(segment, "jobs", 1024, 4096, &jobs));

    deltalock_leadership *leadership = NULL;
    deltalock_pending *wait;
    check(deltalock_election_campaign_start(election, NULL, 0, &wait));
    watch(deltalock_pending_fd(wait));
    for (;;) {
        struct epoll_event event;
        if (epoll_wait(loop, &event, 1, -1) != 1) continue;
        if (event.data.fd == signals) break;

        if (!leadership) {
            const int code = deltalock_pending_finish_leadership(wait, &leadership);
            check(code);
            puts(code == EOWNERDEAD ? "leading after a death" : "leading");
            fflush(stdout);
        } else {
            deltalock_message *job;
            check(deltalock_pending_finish_message(wait, &job));
            fwrite(deltalock_message_data(job), 1, deltalock_message_length(job), stdout);
            putchar('\n');
            fflush(stdout);
            check(deltalock_message_done(job));
        }
        forget(wait);
        check(deltalock_queue_receive_start(jobs, &wait));
        watch(deltalock_pending_fd(wait));
    }
    forget(wait);
    if (leadership) check(deltalock_leadership_resign(leadership));
    return 0;
}
