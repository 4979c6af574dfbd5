// The C++ header, with the standard library's lock holders.
#include "check.h"
#include <deltalock.hpp>
#include <mutex>
#include <shared_mutex>
#include <thread>

using namespace std::chrono_literals;

template <class Action> static int error_of(Action action) {
    try {
        action();
    } catch (const std::system_error &error) {
        return error.code().value();
    }
    return 0;
}

static void scoped_lock_takes_two_in_either_order() {
    deltalock::segment segment;
    deltalock::mutex a(segment, "a"), b(segment, "b");
    long count = 0;
    const auto work = [&](deltalock::mutex &first, deltalock::mutex &second) {
        for (int i = 0; i < 5000; i++) {
            std::scoped_lock both(first, second);
            count++;
        }
    };
    std::thread other([&] { work(a, b); });
    work(b, a);
    other.join();
    IS(10000, count);
}

static void timed_and_shared_holders() {
    deltalock::mutex mutex(deltalock::segment(), "a");
    std::shared_lock reader(mutex);
    IS(EDEADLK, error_of([&] { mutex.lock(); }));
    std::thread([&] {
        CHECK(std::shared_lock(mutex, 10s));
        CHECK(std::shared_lock(mutex, std::chrono::steady_clock::time_point::max()));
        CHECK(!std::unique_lock(mutex, std::try_to_lock));
        CHECK(!std::unique_lock(mutex, -1s));
        const auto deadline = std::chrono::system_clock::now() + 10ms;
        CHECK(!std::unique_lock(mutex, deadline));
        CHECK(std::chrono::system_clock::now() >= deadline);
    }).join();
    reader.unlock();
    CHECK(std::unique_lock(mutex, std::chrono::hours::max()));
}

static void a_death_is_kept_until_it_is_seen() {
    deltalock::mutex mutex(deltalock::segment(), "a");
    pid_t child = fork_child();
    if (child == 0) {
        std::scoped_lock held(mutex);
        raise(SIGKILL);
    }
    IS(SIGKILL, status_of(child));
    { std::scoped_lock unseen(mutex); }
    uint64_t last = 0;
    for (bool died : {true, false, true}) {
        std::scoped_lock held(mutex);
        IS(died, mutex.owner_died());
        CHECK(mutex.token() > last);
        last = mutex.token();
        if (!died) mutex.abandon();
    }
}

static void readers_are_told_of_a_death_and_get_a_token() {
    deltalock::mutex mutex(deltalock::segment(), "a");
    mutex.lock();
    const uint64_t writers = mutex.token();
    mutex.abandon();
    const auto read = [&](bool died) {
        std::shared_lock held(mutex);
        CHECK(mutex.owner_died() == died && mutex.token() > writers);
    };
    {
        std::shared_lock first(mutex, 10s);
        const uint64_t readers = mutex.token();
        std::thread(read, true).join();
        CHECK(mutex.owner_died() && mutex.token() == readers);
    }
    {
        std::scoped_lock repairing(mutex);
        CHECK(mutex.owner_died());
    }
    read(false);
}

static void permits_and_leaderships_end_with_their_scope() {
    deltalock::segment segment;
    deltalock::semaphore gpus(segment, "gpus", 2);
    deltalock::election election(segment, "boss", 60s);
    {
        auto first = gpus.acquire();
        auto second = gpus.try_acquire();
        CHECK(first.index() == 0 && second->index() == 1 && !gpus.try_acquire_for(1ms));
        first.abandon();
        auto leadership = election.campaign("here");
        leadership.renew();
        leadership.proclaim("there");
        CHECK(leadership.is_leader() && !election.try_campaign_for("", 1ms));
        CHECK(election.leader()->term == leadership.term());
        CHECK(std::string(election.leader()->value) == "there");
    }
    auto first = gpus.acquire(), second = gpus.acquire();
    CHECK(first.owner_died() && !second.owner_died());
    CHECK(!election.leader() && !election.try_campaign("")->owner_died());
    IS(EEXIST, error_of([&] { deltalock::mutex(segment, "gpus"); }));
    IS(EINVAL, error_of([&] { deltalock::mutex(segment, std::string("a\0b", 3)); }));
}

static void holders_are_listed() {
    deltalock::segment segment;
    deltalock::mutex mutex(segment, "a");
    deltalock::semaphore gpus(segment, "gpus", 4);
    CHECK(mutex.holders().empty() && gpus.holders().empty());
    std::shared_lock reader(mutex);
    const auto holder = mutex.holders().at(0);
    CHECK(holder.pid == getpid() && holder.shared && strstr(holder.command, "holders_are_listed"));
    auto first = gpus.try_acquire(), second = gpus.try_acquire(), third = gpus.try_acquire();
    second.reset();
    const auto all = gpus.holders();
    CHECK(all.size() == 2 && all[0].index == 0 && all[1].index == 2 && !all[1].shared);

    deltalock_holder two[2] = {};
    size_t count = 0;
    OK(deltalock_semaphore_holders(gpus.native_handle(), two, 1, &count));
    CHECK(count == 2 && two[0].pid == getpid() && two[1].pid == 0);
    OK(deltalock_lock_holders(mutex.native_handle(), nullptr, 0, &count));
    IS(1, count);
    IS(EINVAL, deltalock_lock_holders(mutex.native_handle(), nullptr, 1, &count));
    IS(EINVAL, deltalock_lock_holders(mutex.native_handle(), two, 2, nullptr));
    IS(EINVAL, deltalock_semaphore_holders(nullptr, two, 2, &count));
}

int main(int, char **argv) {
    static const test_case cases[] = {
        CASE(scoped_lock_takes_two_in_either_order),
        CASE(holders_are_listed),
        CASE(timed_and_shared_holders),
        CASE(a_death_is_kept_until_it_is_seen),
        CASE(readers_are_told_of_a_death_and_get_a_token),
        CASE(permits_and_leaderships_end_with_their_scope),
    };
    return run_case(cases, std::size(cases), argv[1]);
}
