// Runs its argument as Python, and finalizes only once the process has begun to exit.
#include <Python.h>

int main(int argc, char **argv) {
    Py_Initialize();
    return argc != 2 || atexit(Py_Finalize) != 0 || PyRun_SimpleString(argv[1]) != 0;
}
