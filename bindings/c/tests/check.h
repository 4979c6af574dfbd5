// What the C and C++ tests share. Each runs the one case that its argument names, in the segment
// that DELTALOCK_SEGMENT names, and lists its cases if it has no argument.
#include <deltalock.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define MS UINT64_C(1000000)
#define CHECK(condition) IS(1, !!(condition))
#define OK(call) IS(0, call)
#define IS(expected, call) is(expected, call, #call, __LINE__)

static void is(long long expected, long long got, const char *what, int line) {
    if (got == expected) return;
    fprintf(stderr, "line %d: %s is %lld, not %lld (last error: %s)\n", line, what, got, expected,
            deltalock_last_error());
    _exit(1);
}

// A child that cannot outlive the test.
static inline pid_t fork_child(void) {
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) prctl(PR_SET_PDEATHSIG, SIGKILL);
    return child;
}

static inline int status_of(pid_t child) {
    int status;
    IS(child, waitpid(child, &status, 0));
    return status;
}

struct test_case {
    const char *name;
    void (*run)(void);
};
#define CASE(name) {#name, name}

static int run_case(const struct test_case *cases, size_t count, const char *name) {
    for (size_t i = 0; i < count; i++) {
        if (!name) {
            puts(cases[i].name);
        } else if (strcmp(name, cases[i].name) == 0) {
            alarm(60);
            cases[i].run();
            return 0;
        }
    }
    return name != NULL;
}
