// Condition variables, values and the data of a mutex, through both headers.
#include "check.h"
#include <deltalock.hpp>
#include <mutex>
#include <pthread.h>
#include <shared_mutex>

using namespace std::chrono_literals;
namespace dl = deltalock;

struct pair { uint64_t a, b; };

static void a_wait_ends_with_the_lock_held() {
    dl::segment in;
    dl::mutex m(in, "m");
    dl::condition_variable cv(in, "c");
    dl::canceller stop;
    IS(EPERM, deltalock_condvar_wait(cv.native_handle(), m.native_handle(), nullptr));
    {
        std::unique_lock lock(m);
        const uint64_t before = m.token();
        IS(EINVAL, deltalock_condvar_wait(nullptr, m.native_handle(), nullptr));
        CHECK(cv.wait_for(lock, 5ms) == std::cv_status::timeout);
        CHECK(m.token() > before);
        CHECK(!cv.wait_for(lock, 5ms, [] { return false; }));
        std::thread other([&] { std::scoped_lock inside(m); stop.cancel(); });
        CHECK(!cv.wait_unless(lock, stop, [] { return false; }));
        other.join();
        IS(EDEADLK, deltalock_lock_acquire(m.native_handle(), nullptr));
    }
    std::shared_lock reader(m);
    IS(ETIMEDOUT, deltalock_condvar_wait_timeout(cv.native_handle(), m.native_handle(), MS, nullptr));
    CHECK(m.holders().at(0).shared);
}

static void processes_take_turns() {
    dl::segment in;
    dl::data_mutex<uint64_t> m(in, "m");
    dl::condition_variable cv(in, "c");
    const pid_t child = fork_child();
    for (int i = 0; i < 500; i++) {
        std::unique_lock lock(m);
        cv.wait(lock, [&] { return *m % 2 == (child == 0); });
        ++*m;
        cv.notify_one();
    }
    if (child == 0) _exit(0);
    OK(status_of(child));
    std::scoped_lock lock(m);
    IS(1000, *m);
}

static void a_waiter_is_told_of_a_death_and_passes_it_on_unseen() {
    dl::segment in;
    dl::data_mutex<pair> m(in, "m");
    dl::condition_variable cv(in, "c");
    std::unique_lock lock(m);
    const pid_t child = fork_child();
    if (child == 0) {
        m.lock();
        m->a = 1;
        raise(SIGKILL);
    }
    cv.wait(lock, [&] { return m->a == 1; });
    IS(SIGKILL, status_of(child));
    CHECK(!cv.wait_for(lock, 30ms, [] { return false; }));
    CHECK(m.owner_died());
    m->b = m->a;
    cv.wait_for(lock, 1ms);
    CHECK(!m.owner_died());
}

static void a_value_is_waited_for() {
    dl::segment in;
    dl::value<pair> v(in, "v");
    dl::canceller stop;
    const auto done = [](const pair &now) { return CHECK(now.a == now.b), now.a == 300; };
    CHECK(!v.wait_for(5ms, done));
    IS(ETIMEDOUT, deltalock_value_wait_changed(v.native_handle(), 0, MS, nullptr));
    stop.cancel();
    CHECK(!v.wait_unless(stop, done));
    for (int n = 0; n < 3; n++) {
        if (fork_child() != 0) continue;
        for (int i = 0; i < 100; i++) v.update([](pair &p) { p.a++, p.b++; });
        _exit(0);
    }
    IS(300, v.wait(done).b);
    IS(300, v.version());
    char small;
    IS(EINVAL, deltalock_value_get(v.native_handle(), &small, 1, nullptr));
    IS(EINVAL, deltalock_value_set(v.native_handle(), nullptr, sizeof(pair)));
    deltalock_value *other;
    IS(EEXIST, deltalock_value_open(in.native_handle(), "v", 1, &other));
}

static void an_update_that_does_not_finish_leaves_nothing() {
    dl::segment in;
    static dl::value<pair> v(in, "v");
    static std::atomic<bool> inside, cleaned;
    try {
        v.update([](pair &p) { p.a = 1; throw 7; });
        CHECK(false);
    } catch (int) {
    }
    const auto decline = [](void *copy, size_t size, void *) {
        IS(EDEADLK, deltalock_value_set(v.native_handle(), memset(copy, 1, size), size));
        return -5;
    };
    IS(-5, deltalock_value_update(v.native_handle(), decline, nullptr));

    const auto body = [](void *) -> void * {
        // The thread still lives here, so its end cannot be what frees the value.
        struct cleanup {
            ~cleanup() { v.update([](pair &p) { p.b = 2; }), cleaned = true; }
        } at_end;
        v.update([](pair &p) {
            for (p.a = 1, inside = true;;) pause();
        });
        return nullptr;
    };
    pthread_t thread;
    void *result;
    OK(pthread_create(&thread, nullptr, body, nullptr));
    while (!inside) usleep(1000);
    IS(0, v.get().a);
    IS(ETIMEDOUT, deltalock_value_update_cancellable(v.native_handle(), decline, nullptr, MS, nullptr));
    OK(pthread_cancel(thread));
    OK(pthread_join(thread, &result));
    CHECK(result == PTHREAD_CANCELED && cleaned);
    CHECK(v.get().a == 0 && v.get().b == 2 && v.version() == 1);
}

int main(int, char **argv) {
    static const test_case cases[] = {
        CASE(a_wait_ends_with_the_lock_held),
        CASE(processes_take_turns),
        CASE(a_waiter_is_told_of_a_death_and_passes_it_on_unseen),
        CASE(a_value_is_waited_for),
        CASE(an_update_that_does_not_finish_leaves_nothing),
    };
    return run_case(cases, sizeof cases / sizeof *cases, argv[1]);
}
