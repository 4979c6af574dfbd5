// The library's threads and destructors outlive dlclose.
#define _GNU_SOURCE
#include <deltalock.h>
#include <dlfcn.h>
#include <stdio.h>
#include <unistd.h>

int main(int argc, char **argv) {
    (void)argv;
    if (argc < 2) return puts("dlclose_leaves_the_code_mapped") < 0;
    alarm(60);
    void *library = dlopen("libdeltalock.so.0", RTLD_NOW);
    if (!library) return 1;
    // No call has registered a thread-local destructor yet, which would pin the library too.
    if (dlclose(library) != 0) return 1;
    library = dlopen("libdeltalock.so.0", RTLD_NOW | RTLD_NOLOAD);
    if (!library) return 1;
    int (*open_default)(deltalock_segment **);
    *(void **)&open_default = dlsym(library, "deltalock_segment_open_default");
    deltalock_segment *segment;
    return open_default(&segment) || dlclose(library);
}
