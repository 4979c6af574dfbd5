// Handles and children for the C tests of queues, events, barriers and pending waits.
#include "check.h"
#include <poll.h>

#define PATIENCE (20000 * MS)

static inline deltalock_segment *segment(void) {
    static deltalock_segment *opened;
    if (!opened) OK(deltalock_segment_open_default(&opened));
    return opened;
}

// Declares `variable` as a handle on the object that has the variable's name.
#define OPEN(kind, variable)                                                                       \
    deltalock_##kind *variable;                                                                    \
    OK(deltalock_##kind##_open(segment(), #variable, &variable))
#define OPEN_SIZED(kind, variable, ...)                                                            \
    deltalock_##kind *variable;                                                                    \
    OK(deltalock_##kind##_open(segment(), #variable, __VA_ARGS__, &variable))

// Runs the statements in a child, which then stays until it is killed. Its id goes in `child`.
#define IN_CHILD(child, ...)                                                                       \
    do {                                                                                           \
        int ready[2];                                                                              \
        char byte = 0;                                                                             \
        OK(pipe(ready));                                                                           \
        if ((child = fork_child()) == 0) {                                                         \
            __VA_ARGS__;                                                                           \
            IS(1, write(ready[1], &byte, 1));                                                      \
            for (;;) pause();                                                                      \
        }                                                                                          \
        close(ready[1]);                                                                           \
        IS(1, read(ready[0], &byte, 1));                                                           \
        close(ready[0]);                                                                           \
    } while (0)

static inline void kill_child(pid_t child) {
    OK(kill(child, SIGKILL));
    IS(SIGKILL, status_of(child));
}

static inline int is_readable(deltalock_pending *wait, int timeout_ms) {
    return poll(&(struct pollfd){deltalock_pending_fd(wait), POLLIN, 0}, 1, timeout_ms);
}

static inline deltalock_pending *ended(deltalock_pending *wait) {
    IS(1, is_readable(wait, (int)(PATIENCE / MS)));
    return wait;
}

// Checks a message's text and attempt, and marks it as done.
static inline void consume(deltalock_message *message, const char *text, uint32_t attempt) {
    IS(strlen(text), deltalock_message_length(message));
    OK(memcmp(text, deltalock_message_data(message), strlen(text)));
    IS(attempt, deltalock_message_attempt(message));
    OK(deltalock_message_done(message));
}

static inline void expect(deltalock_queue *queue, const char *text, uint32_t attempt) {
    deltalock_message *message;
    OK(deltalock_queue_receive_timeout(queue, PATIENCE, &message));
    consume(message, text, attempt);
}
