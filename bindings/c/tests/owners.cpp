// The C++ owners of messages, drafts, grants and pending waits, and the classes that give them.
#include "check.h"
#include <deltalock.hpp>
#include <mutex>
#include <poll.h>

using namespace std::chrono_literals;

template <class T> static T await(deltalock::pending<T> wait) {
    pollfd ready{wait.fd(), POLLIN, 0};
    IS(1, poll(&ready, 1, 20000));
    return wait.finish();
}

template <class Action> static int code_of(Action action) {
    try {
        action();
    } catch (const std::system_error &error) {
        return error.code().value();
    }
    return 0;
}

static void die_holding(deltalock::mutex &mutex, deltalock::condition_variable *notify = nullptr) {
    const pid_t child = fork_child();
    if (child == 0) {
        mutex.lock();
        if (notify) notify->notify_all();
        raise(SIGKILL);
    }
    IS(SIGKILL, status_of(child));
}

static void a_message_goes_back_and_a_draft_vanishes_on_an_exception() {
    deltalock::segment segment;
    deltalock::queue jobs(segment, "jobs", 2, 8);
    jobs.send("job");
    IS(EMSGSIZE, code_of([&] {
           auto message = jobs.receive();
           auto draft = jobs.reserve(4);
           CHECK(!jobs.try_send("x") && !jobs.try_reserve_for(1, 1ms) && !jobs.try_receive());
           draft.send(5);
       }));
    auto draft = jobs.try_reserve(4).value();
    memcpy(draft.data(), "next", 4);
    draft.send();
    CHECK(jobs.depth() == 2 && !jobs.join_for(1ms));
    auto message = await(jobs.receive_start());
    CHECK(message.view() == "job" && message.attempt() == 2);
    std::thread([&] { message.done(); }).join();
    jobs.try_receive_for(20s).value().done();
    await(jobs.join_start());
    await(jobs.send_start("last"));
    CHECK(deltalock::queue(segment, "jobs").receive().view() == "last");
}

static void pending_waits_give_owners() {
    deltalock::segment segment;
    deltalock::mutex mutex(segment, "mutex");
    die_holding(mutex);
    {
        auto grant = await(mutex.lock_start());
        CHECK(grant.owner_died() && grant.token() > 0 && !mutex.try_lock());
        IS(EINPROGRESS, code_of([&] { (void)mutex.lock_shared_start().finish(); }));
    }
    CHECK(!await(mutex.lock_shared_start()).owner_died());
    IS(1, await(deltalock::semaphore(segment, "pool", 2).acquire_start(2)).index(1));

    deltalock::election office(segment, "office");
    deltalock::observer observer(office);
    IS(0, observer.next().term);
    CHECK(!observer.next_for(1ms));
    auto leadership = await(office.campaign_start("me"));
    IS(leadership.term(), await(observer.next_start()).term);
}

static void events_and_barriers_meet() {
    const auto segment = deltalock::segment().temporary();
    deltalock::event go(segment, "go");
    deltalock::barrier start(segment, "start", 2);
    CHECK(!go.wait_for(1ms) && !start.wait_for(1ms));
    auto first = start.wait_start();
    const size_t index = start.wait();
    IS(1, index + await(std::move(first)));
    go.set();
    await(go.wait_start());
    start.abort();
    IS(EPIPE, code_of([&] { start.wait(); }));
}

static void a_segment_is_sized_and_its_objects_removed() {
    deltalock_segment_options options{};
    options.objects = 1;
    deltalock::segment segment(std::nullopt, options);
    {
        deltalock::event only(segment, "only");
        IS(ENOSPC, code_of([&] { deltalock::event(segment, "other"); }));
        IS(EBUSY, code_of([&] { segment.remove("only"); }));
    }
    CHECK(segment.remove("only") && !segment.remove("only"));
    deltalock::event(segment.temporary(), "other").set();
    CHECK(!deltalock::event(segment, "other").is_set());
}

static void an_update_gives_up_behind_another_writer() {
    deltalock::value<int> value(deltalock::segment(), "value");
    auto changed = value.wait_changed_start(value.version());
    value.update([&](int &number) {
        number = 1;
        std::thread([&] { CHECK(!value.update_for(1ms, [](int &) { _exit(1); })); }).join();
    });
    await(std::move(changed));
    CHECK(value.update_for(20s, [](int &number) { number++; }));
    IS(2, value.get());
}

static void data_is_repaired_after_a_timed_lock_and_a_condition_wait() {
    deltalock::segment segment;
    deltalock::data_mutex<int> data(segment, "data");
    deltalock::condition_variable changed(segment, "changed");
    die_holding(data);
    CHECK(data.try_lock_for(20s) && data.owner_died());
    data.abandon();
    std::unique_lock held(data, 20s);
    CHECK(data.owner_died());
    held.unlock();
    held.lock();
    CHECK(!data.owner_died());
    std::thread killer([&] { die_holding(data, &changed); });
    CHECK(changed.wait_for(held, 20s, [&] { return data.owner_died(); }));
    killer.join();
}

int main(int argc, char **argv) {
    static const test_case cases[] = {
        CASE(a_message_goes_back_and_a_draft_vanishes_on_an_exception),
        CASE(pending_waits_give_owners),
        CASE(events_and_barriers_meet),
        CASE(a_segment_is_sized_and_its_objects_removed),
        CASE(an_update_gives_up_behind_another_writer),
        CASE(data_is_repaired_after_a_timed_lock_and_a_condition_wait),
    };
    return run_case(cases, std::size(cases), argc > 1 ? argv[1] : nullptr);
}
