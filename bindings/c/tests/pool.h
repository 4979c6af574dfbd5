// The messages and the log of the pool's workers, which are the same in every language.
//
// A message is a little-endian 64-bit id, and then `id % 200` bytes that each equal `id % 251`. A
// sender's ids are `pid << 32 | n`, for n from 1. A record in the log is three native 64-bit words:
// a kind, an id, and for RECEIVED and DONE the receiver's `pid << 32`, to which RECEIVED adds the
// attempt.
#include <err.h>
#include <fcntl.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

enum { SENDING = 1, SENT, RECEIVED, DONE, TORN };
enum { LONGEST = 8 + 199 };

static int log_fd;

// Checks the arguments, opens the log, and says whether this worker sends.
static inline int begin(int argc, char **argv) {
    if (argc != 4 || (strcmp(argv[2], "send") != 0 && strcmp(argv[2], "receive") != 0))
        errx(64, "usage: %s SEGMENT send|receive LOG", argv[0]);
    log_fd = open(argv[3], O_WRONLY | O_APPEND | O_CREAT, 0600);
    if (log_fd < 0) err(1, "%s", argv[3]);
    return strcmp(argv[2], "send") == 0;
}

static inline void record(uint64_t kind, uint64_t id, uint64_t extra) {
    const uint64_t words[3] = {kind, id, extra};
    if (write(log_fd, words, sizeof words) != (ssize_t)sizeof words) err(1, "writing the log");
}

static inline size_t length_of(uint64_t id) { return 8 + id % 200; }

static inline void fill(void *room, uint64_t id) {
    unsigned char *bytes = (unsigned char *)room;
    for (int i = 0; i < 8; i++) bytes[i] = (unsigned char)(id >> 8 * i);
    memset(bytes + 8, (int)(id % 251), id % 200);
}

// Records a message as RECEIVED, or as TORN if its bytes are wrong, and returns its id.
static inline uint64_t record_receipt(const void *data, size_t length, uint64_t extra) {
    uint64_t id = 0;
    for (size_t i = 0; i < 8 && i < length; i++)
        id |= (uint64_t)((const unsigned char *)data)[i] << 8 * i;
    unsigned char right[LONGEST];
    fill(right, id);
    if (length == length_of(id) && memcmp(data, right, length) == 0) record(RECEIVED, id, extra);
    else record(TORN, id, 0);
    return id;
}
