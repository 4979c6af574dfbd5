// Several permits at once, and leaderships that renew themselves and are lost.
#include "check.h"
#include <deltalock.hpp>
#include <thread>

using namespace std::chrono_literals;

static void permits_come_all_or_none() {
    deltalock::segment segment;
    segment.prepare_thread();
    deltalock::semaphore gpus(segment, "gpus", 4);
    auto *handle = gpus.native_handle();
    size_t indices[4] = {9, 9, 9, 9};
    uint64_t token = 0;
    OK(deltalock_semaphore_acquire_many(handle, 3, indices, &token));
    CHECK(indices[0] == 0 && indices[1] == 1 && indices[2] == 2 && indices[3] == 9 && token != 0);
    IS(EDEADLK, deltalock_semaphore_acquire_many(handle, 2, indices, nullptr));
    IS(EBUSY, deltalock_semaphore_try_acquire_many(handle, 2, indices, nullptr));
    IS(ETIMEDOUT, deltalock_semaphore_acquire_many_timeout(handle, 2, MS, indices, nullptr));
    IS(EINVAL, deltalock_semaphore_acquire_many(handle, 0, indices, nullptr));
    IS(EINVAL, deltalock_semaphore_acquire_many(handle, 5, indices, nullptr));
    IS(EINVAL, deltalock_semaphore_acquire_many(handle, 1, nullptr, nullptr));
    CHECK(!gpus.try_acquire_many(2) && !gpus.try_acquire_many_for(2, 1ms));
    OK(deltalock_semaphore_abandon(handle, 1));
    {
        auto two = gpus.acquire_many(2);
        CHECK(two.size() == 2 && two[0].index() == 1 && two[1].index() == 3);
        CHECK(two[0].owner_died() && two[0].token() > token && !gpus.try_acquire());
    }
    OK(deltalock_semaphore_release(handle, 0));
    OK(deltalock_semaphore_release(handle, 2));
    CHECK(!gpus.try_acquire_many(4).value()[1].owner_died());
    try {
        (void)gpus.acquire_many(SIZE_MAX);
        CHECK(false);
    } catch (const std::system_error &error) {
        IS(EINVAL, error.code().value());
    }
}

static void a_leader_is_told_when_its_lease_runs_out() {
    deltalock::segment segment;
    auto leadership = deltalock::election(segment, "e", 300ms).campaign("");
    leadership.wait_lost();
    CHECK(!leadership.is_leader());
    IS(ESTALE, deltalock_leadership_keep_renewing(leadership.native_handle()));
    IS(EINVAL, deltalock_leadership_wait_lost(nullptr, 0, nullptr));
}

static void a_leader_renews_itself() {
    deltalock::segment segment;
    auto leadership = deltalock::election(segment, "e", 400ms).campaign("");
    leadership.keep_renewing();
    CHECK(!leadership.wait_lost_for(1s) && leadership.is_leader());
    const pid_t child = fork_child();
    if (child == 0) {
        leadership.wait_lost();
        _exit(deltalock_leadership_resign(leadership.native_handle()) != EPERM);
    }
    IS(0, status_of(child));
    deltalock::canceller stop;
    std::thread watcher([&] { CHECK(!leadership.wait_lost_unless(stop)); });
    std::this_thread::sleep_for(20ms);
    stop.cancel();
    watcher.join();
}

int main(int, char **argv) {
    static const test_case cases[] = {
        CASE(permits_come_all_or_none),
        CASE(a_leader_is_told_when_its_lease_runs_out),
        CASE(a_leader_renews_itself),
    };
    return run_case(cases, std::size(cases), argv[1]);
}
