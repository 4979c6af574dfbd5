// Cancelling waits, the mode and group of a new segment, and long names.
#include "check.h"
#include <deltalock.hpp>
#include <future>
#include <sys/stat.h>

using namespace std::chrono_literals;

// Runs a wait on another thread, sees that it blocks, and cancels it.
template <class Wait> static void cancel(Wait wait) {
    deltalock::canceller stop;
    auto won = std::async(std::launch::async, [&] { return static_cast<bool>(wait(stop)); });
    CHECK(won.wait_for(100ms) == std::future_status::timeout);
    stop.cancel();
    CHECK(!won.get());
}

static void every_wait_can_be_cancelled_and_leaves_nothing_held() {
    deltalock::segment segment;
    deltalock::mutex lock(segment, "lock");
    deltalock::semaphore gpus(segment, "gpus", 1);
    deltalock::election election(segment, "boss");
    {
        const deltalock::canceller unused;
        CHECK(lock.lock_unless(unused));
        auto permit = gpus.acquire_unless(unused);
        auto leadership = election.campaign_unless("", unused);
        cancel([&](auto &stop) { return lock.lock_unless(stop); });
        cancel([&](auto &stop) { return lock.lock_shared_unless(stop); });
        cancel([&](auto &stop) { return gpus.acquire_unless(stop); });
        cancel([&](auto &stop) { return election.campaign_unless("", stop); });
        lock.unlock();
        lock.lock_shared();
        cancel([&](auto &stop) { return lock.lock_unless(stop); });
        lock.unlock_shared();
    }
    CHECK(lock.try_lock() && !lock.owner_died());
    CHECK(!gpus.try_acquire().value().owner_died());
    CHECK(!election.try_campaign("").value().owner_died());
    lock.unlock();
}

static void a_cancellation_lasts_and_is_no_timeout() {
    deltalock::segment segment;
    deltalock::mutex lock(segment, "lock");
    deltalock::election election(segment, "boss");
    deltalock::canceller stop;
    deltalock_observer *observer;
    deltalock_leader leader;
    OK(deltalock_observer_open(election.native_handle(), &observer));
    OK(deltalock_observer_next_cancellable(observer, 0, nullptr, &leader));
    IS(ETIMEDOUT, deltalock_observer_next_cancellable(observer, MS, stop.native_handle(), &leader));
    cancel([&](auto &stop) {
        return deltalock_observer_next_cancellable(observer, DELTALOCK_FOREVER,
                                                   stop.native_handle(), &leader) != ECANCELED;
    });
    OK(deltalock_observer_close(observer));
    stop.cancel();
    IS(ECANCELED,
       deltalock_lock_acquire_cancellable(lock.native_handle(), 0, stop.native_handle(), nullptr));
    IS(EPERM, deltalock_lock_release(lock.native_handle()));
    IS(EINVAL, deltalock_canceller_cancel(nullptr));
}

static void a_new_segment_gets_the_mode_and_group() {
    const char *path = getenv("DELTALOCK_SEGMENT");
    const gid_t gid = geteuid() == 0 ? 61000 : getegid();
    const auto made = [&](mode_t mode, gid_t group) {
        struct stat file;
        OK(stat(path, &file));
        IS(mode, file.st_mode & 0777);
        IS(group, file.st_gid);
        OK(unlink(path));
    };
    deltalock::segment(path, 0, std::to_string(gid));
    made(0660, gid);
    setenv("DELTALOCK_MODE", "644", 1);
    deltalock::segment();
    made(0644, getegid());
    deltalock::segment(std::nullopt, 0640);
    made(0640, getegid());
    deltalock_segment *segment;
    IS(EINVAL, deltalock_segment_open_with(path, 660, nullptr, &segment));
    IS(EINVAL, deltalock_segment_open_with(path, 0, "no such group", &segment));
    CHECK(access(path, F_OK) != 0);
}

static void any_path_is_a_name() {
    deltalock::segment segment;
    const std::string path = "/caf\xe9\n" + std::string(4089, 'x');
    deltalock::mutex a(segment, path + "a"), again(segment, path + "a"), b(segment, path + "b");
    a.lock();
    CHECK(b.try_lock() && !std::async(std::launch::async, [&] { return again.try_lock(); }).get());
    a.unlock();
    b.unlock();
}

int main(int, char **argv) {
    // The header that the tests share has these for those that fork.
    (void)fork_child, (void)status_of;
    static const test_case cases[] = {
        CASE(every_wait_can_be_cancelled_and_leaves_nothing_held),
        CASE(a_cancellation_lasts_and_is_no_timeout),
        CASE(a_new_segment_gets_the_mode_and_group),
        CASE(any_path_is_a_name),
    };
    return run_case(cases, std::size(cases), argv[1]);
}
