// Usage: plugin_host PLUGIN STEP...
// It is in C so that it starts with one thread and no runtime, and its main can call pthread_exit.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

static const char *path;
static void *plugin;
static volatile sig_atomic_t forks;

static void require(int condition, const char *what) {
    if (condition) return;
    fprintf(stderr, "%s failed\n", what);
    _exit(1);
}

static void act(const char *action) { ((void (*)(const char *))dlsym(plugin, "act"))(action); }

static void start_timer(void) { setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 300}, NULL); }

static void fork_and_reap(int signal) {
    (void)signal;
    int saved = errno;
    pid_t child = fork();
    if (child == 0) _exit(0);
    require(waitpid(child, NULL, 0) == child, "waitpid");
    if (++forks < 300) start_timer();
    errno = saved;
}

static void *read_to_end(void *unused) {
    while (getchar() != EOF) {}
    return unused;
}

static void *run(void *steps) {
    pthread_t thread;
    for (char **step = steps; *step; step++) {
        if (!strcmp(*step, "load")) {
            plugin = dlopen(path, RTLD_NOW);
            require(plugin != NULL, dlerror());
        } else if (!strcmp(*step, "unload")) {
            require(dlclose(plugin) == 0, "dlclose");
        } else if (!strcmp(*step, "rest-in-thread")) {
            require(!pthread_create(&thread, NULL, run, step + 1) && !pthread_join(thread, NULL), *step);
            break;
        } else if (!strcmp(*step, "rest-after-main")) {
            require(!pthread_create(&thread, NULL, run, step + 1), *step);
            pthread_exit(NULL);
        } else if (!strcmp(*step, "chroot")) {
            require(chroot(getenv("EMPTY")) == 0, *step);
        } else if (!strcmp(*step, "start-reader")) {
            require(!pthread_create(&thread, NULL, read_to_end, NULL), *step);
        } else if (!strcmp(*step, "end-thread")) {
            pthread_exit(NULL);
        } else if (!strcmp(*step, "sleep")) {
            usleep(20000);
        } else if (!strcmp(*step, "fork")) {
            pid_t child = fork();
            int status;
            if (child != 0) _exit(waitpid(child, &status, 0) != child || status != 0);
        } else if (!strcmp(*step, "repeat-under-forking-signals")) {
            signal(SIGALRM, fork_and_reap);
            start_timer();
            for (step++; forks < 300;) act(*step);
        } else {
            act(*step);
        }
    }
    return NULL;
}

int main(int argc, char **argv) {
    require(argc > 2, "reading the arguments");
    path = argv[1];
    run(argv + 2);
}
