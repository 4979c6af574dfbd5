// The C library inside programs that daemonize, end their threads, fork in handlers or load plugins.
// Built with -DPLUGIN, it is the plugin.
#define _GNU_SOURCE
#include "check.h"
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>
#include <sys/time.h>

static deltalock_lock *lock;
static deltalock_election *election;
static deltalock_leadership *leadership;

static void open_handles(void) {
    deltalock_segment *segment;
    OK(deltalock_segment_open_default(&segment));
    OK(deltalock_lock_open(segment, "lock", &lock));
    OK(deltalock_election_open(segment, "election", 0, &election));
    OK(deltalock_segment_close(segment));
}

static void close_handles(void) {
    OK(deltalock_lock_close(lock));
    OK(deltalock_election_close(election));
}

static void enter(int times) {
    while (times--) {
        OK(deltalock_lock_acquire(lock, NULL));
        OK(deltalock_lock_release(lock));
    }
}

static void become_resident_and_leader(void) {
    open_handles();
    enter(40000);
    OK(deltalock_election_campaign(election, NULL, 0, &leadership));
}

#ifdef PLUGIN

__attribute__((constructor)) static void load(void) {
    (void)fork_child, (void)status_of, (void)run_case;
    become_resident_and_leader();
    OK(deltalock_leadership_resign(leadership));
    close_handles();
    become_resident_and_leader();
}

__attribute__((destructor)) static void unload(void) {
    OK(deltalock_leadership_resign(leadership));
    close_handles();
}

#else

enum { FILES = 8 };

// Closes every descriptor above 2, and opens others under the lowest of their numbers.
static void close_and_reopen(void) {
    for (int fd = 3; fd < 1024; fd++) close(fd);
    for (int fd = 3; fd < 3 + FILES; fd++) IS(fd, open("/dev/null", O_RDWR));
}

static void check_own_files(void) {
    struct stat file;
    for (int fd = 3; fd < 3 + FILES; fd++) CHECK(fstat(fd, &file) == 0 && S_ISCHR(file.st_mode));
}

static void a_child_that_daemonizes_is_kept_out(void) {
    open_handles();
    OK(deltalock_lock_acquire(lock, NULL));
    pid_t child = fork_child();
    if (child == 0) {
        close_and_reopen();
        if (geteuid() == 0) CHECK(setgid(61003) == 0 && setuid(61003) == 0);
        IS(EBUSY, deltalock_lock_try_acquire(lock, NULL));
        check_own_files();
        _exit(0);
    }
    OK(status_of(child));
    OK(deltalock_lock_release(lock));
}

static void closing_a_handle_spares_the_programs_files(void) {
    open_handles();
    enter(1);
    close_and_reopen();
    close_handles();
    check_own_files();
}

static void a_log_line_to_a_closed_stderr_goes_nowhere(void) {
    int saved = dup(2);
    OK(close(2));
    open_handles();
    enter(1);
    ssize_t written = write(2, "started\n", 8);
    IS(2, dup2(saved, 2));
    IS(-1, written);
}

static void taking_a_lock_starts_no_thread(void) {
    struct stat tasks;
    open_handles();
    enter(1000);
    OK(stat("/proc/self/task", &tasks));
    IS(1, tasks.st_nlink - 2);
}

static void a_leader_ends_with_its_last_thread(void) {
    pid_t child = fork_child();
    if (child == 0) {
        become_resident_and_leader();
        pthread_exit(NULL);
    }
    OK(status_of(child));
    open_handles();
    IS(EOWNERDEAD, deltalock_election_try_campaign(election, NULL, 0, &leadership));
}

static volatile sig_atomic_t forks;

static void start_timer(void) {
    OK(setitimer(ITIMER_VIRTUAL, &(struct itimerval){.it_value.tv_usec = 1}, NULL));
}

static void fork_and_reap(int signal) {
    (void)signal;
    pid_t child = fork_child();
    if (child == 0) _exit(0);
    OK(status_of(child));
    if (++forks < 100) start_timer();
}

static void a_signal_handler_can_fork_in_the_middle_of_a_call(void) {
    // With a second thread, libc's own fork would take locks that the interrupted call may hold.
    OK(setenv("DELTALOCK_RESIDENT", "0", 1));
    deltalock_segment *segment;
    OK(deltalock_segment_open_default(&segment));
    signal(SIGVTALRM, fork_and_reap);
    for (start_timer(); forks < 100; close_handles()) {
        open_handles();
        enter(1);
    }
}

static void a_plugin_can_lead_from_its_constructor_to_its_destructor(void) {
    void *plugin = dlopen(getenv("PLUGIN"), RTLD_NOW);
    CHECK(plugin);
    open_handles();
    IS(EBUSY, deltalock_election_try_campaign(election, NULL, 0, &leadership));
    close_handles();
    OK(dlclose(plugin));
    open_handles();
    OK(deltalock_election_try_campaign(election, NULL, 0, &leadership));
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct test_case cases[] = {
        CASE(a_child_that_daemonizes_is_kept_out),
        CASE(closing_a_handle_spares_the_programs_files),
        CASE(a_log_line_to_a_closed_stderr_goes_nowhere),
        CASE(taking_a_lock_starts_no_thread),
        CASE(a_leader_ends_with_its_last_thread),
        CASE(a_signal_handler_can_fork_in_the_middle_of_a_call),
        CASE(a_plugin_can_lead_from_its_constructor_to_its_destructor),
    };
    return run_case(cases, sizeof cases / sizeof *cases, argv[1]);
}

#endif
