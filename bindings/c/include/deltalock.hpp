// deltalock for C++17: owners for the handles of deltalock.h, whose rules apply.
// SPDX-License-Identifier: MIT OR Apache-2.0
//
// Errors are thrown as std::system_error. A dead predecessor is not an error: ask owner_died().

#ifndef DELTALOCK_HPP
#define DELTALOCK_HPP

#include <deltalock.h>

#include <atomic>
#include <chrono>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <system_error>
#include <vector>

namespace deltalock {
namespace detail {

inline void check(int code) {
    if (code != 0) throw std::system_error(code, std::generic_category(), deltalock_last_error());
}

// Whether an attempt got what it asked for.
inline bool won(int code) {
    if (code == EBUSY || code == ETIMEDOUT || code == ECANCELED) return false;
    if (code != EOWNERDEAD) check(code);
    return true;
}

inline const char *c_str(const std::string &name) {
    if (name.find('\0') == std::string::npos) return name.c_str();
    throw std::system_error(EINVAL, std::generic_category(), "a name cannot contain a zero byte");
}

template <class Rep, class Period> uint64_t nanos(std::chrono::duration<Rep, Period> duration) {
    const double count = std::chrono::duration<double, std::nano>(duration).count();
    if (!(count > 0)) return 0;
    return count < 1e19 ? static_cast<uint64_t>(count) : DELTALOCK_FOREVER;
}

// Repeats a timed attempt until the deadline's own clock says that it has passed.
template <class Clock, class Duration, class Attempt>
bool until(std::chrono::time_point<Clock, Duration> deadline, Attempt attempt) {
    const auto left = [&] {
        using seconds = std::chrono::duration<long double>;
        return seconds(deadline.time_since_epoch()) - seconds(Clock::now().time_since_epoch());
    };
    do {
        if (attempt(left())) return true;
    } while (left().count() > 0);
    return false;
}

template <auto Free> struct freer {
    template <class T> void operator()(T *handle) const noexcept { Free(handle); }
};

template <class T, auto Free> using owner = std::unique_ptr<T, freer<Free>>;

template <class T, class Open, class... Arguments> T *open(Open function, Arguments... arguments) {
    T *handle = nullptr;
    check(function(arguments..., &handle));
    return handle;
}

template <class Ask, class T> std::vector<deltalock_holder> holders(Ask ask, T *handle) {
    std::vector<deltalock_holder> all;
    for (size_t room = 1, count = 0;; room = count) {
        all.resize(room);
        check(ask(handle, all.data(), room, &count));
        all.resize(count);
        if (count <= room) return all;
    }
}

} // namespace detail

class segment {
  public:
    // The segment that DELTALOCK_SEGMENT names, else the default.
    segment() : handle_(detail::open<deltalock_segment>(deltalock_segment_open_default)) {}
    explicit segment(const std::string &name)
        : handle_(detail::open<deltalock_segment>(deltalock_segment_open, detail::c_str(name))) {}
    // With the mode and the group for a new one, as deltalock_segment_open_with takes them. With no
    // name it is the default.
    segment(const std::optional<std::string> &name, uint32_t mode,
            const std::optional<std::string> &group = std::nullopt)
        : handle_(detail::open<deltalock_segment>(deltalock_segment_open_with,
                                                  name ? detail::c_str(*name) : nullptr, mode,
                                                  group ? detail::c_str(*group) : nullptr)) {}

    // As deltalock_segment_prepare_thread.
    void prepare_thread() const { detail::check(deltalock_segment_prepare_thread(native_handle())); }

    deltalock_segment *native_handle() const noexcept { return handle_.get(); }

  private:
    detail::owner<deltalock_segment, deltalock_segment_close> handle_;
};

// Ends the waits of the _unless functions that are given it, now and later. Any thread may cancel.
class canceller {
  public:
    canceller() : handle_(detail::open<deltalock_canceller>(deltalock_canceller_open)) {}

    void cancel() noexcept { deltalock_canceller_cancel(native_handle()); }

    deltalock_canceller *native_handle() const noexcept { return handle_.get(); }

  private:
    detail::owner<deltalock_canceller, deltalock_canceller_close> handle_;
};

// As std::shared_timed_mutex: for std::scoped_lock, std::unique_lock and std::shared_lock.
class mutex {
  public:
    mutex(const segment &in, const std::string &name)
        : handle_(detail::open<deltalock_lock>(deltalock_lock_open, in.native_handle(),
                                               detail::c_str(name))) {}

    void lock() { enter(deltalock_lock_acquire); }
    bool try_lock() { return enter(deltalock_lock_try_acquire); }
    template <class Duration> bool try_lock_for(Duration timeout) {
        return enter(deltalock_lock_acquire_timeout, detail::nanos(timeout));
    }
    template <class TimePoint> bool try_lock_until(TimePoint deadline) {
        return detail::until(deadline, [this](auto left) { return try_lock_for(left); });
    }
    // False if it was cancelled. After true, pass std::adopt_lock to a lock holder.
    [[nodiscard]] bool lock_unless(const canceller &stop) {
        return enter(deltalock_lock_acquire_cancellable, DELTALOCK_FOREVER, stop.native_handle());
    }
    // A death that nobody asked owner_died() about is passed on to the next holder, since std::lock
    // may take a mutex and give it back unseen. In a forked child this does nothing.
    void unlock() noexcept {
        const bool unseen = unseen_death_.load(std::memory_order_relaxed);
        (unseen ? deltalock_lock_abandon : deltalock_lock_release)(native_handle());
    }

    void lock_shared() { enter(deltalock_lock_acquire_shared); }
    bool try_lock_shared() { return enter(deltalock_lock_try_acquire_shared); }
    template <class Duration> bool try_lock_shared_for(Duration timeout) {
        return enter(deltalock_lock_acquire_shared_timeout, detail::nanos(timeout));
    }
    template <class TimePoint> bool try_lock_shared_until(TimePoint deadline) {
        return detail::until(deadline, [this](auto left) { return try_lock_shared_for(left); });
    }
    [[nodiscard]] bool lock_shared_unless(const canceller &stop) {
        return enter(deltalock_lock_acquire_shared_cancellable, DELTALOCK_FOREVER,
                     stop.native_handle());
    }
    void unlock_shared() noexcept { deltalock_lock_release(native_handle()); }

    // These three are for a holder, exclusive or shared. A reader leaves a death on record.
    bool owner_died() noexcept {
        unseen_death_.store(false, std::memory_order_relaxed);
        return owner_died_.load(std::memory_order_relaxed);
    }
    uint64_t token() const noexcept { return token_.load(std::memory_order_relaxed); }
    // Releases as if by dying. A later unlock() by this thread does nothing.
    void abandon() { detail::check(deltalock_lock_abandon(native_handle())); }

    // Who holds it now, as deltalock_lock_holders.
    std::vector<deltalock_holder> holders() const {
        return detail::holders(deltalock_lock_holders, native_handle());
    }

    deltalock_lock *native_handle() const noexcept { return handle_.get(); }

  private:
    template <class Acquire, class... Limits> bool enter(Acquire acquire, Limits... limits) {
        uint64_t token = 0;
        const int code = acquire(native_handle(), limits..., &token);
        if (!detail::won(code)) return false;
        owner_died_.store(code == EOWNERDEAD, std::memory_order_relaxed);
        unseen_death_.store(code == EOWNERDEAD, std::memory_order_relaxed);
        token_.store(token, std::memory_order_relaxed);
        return true;
    }

    detail::owner<deltalock_lock, deltalock_lock_close> handle_;
    // Relaxed: the lock orders these, and readers that hold it together are told the same.
    std::atomic<bool> unseen_death_{false};
    std::atomic<bool> owner_died_{false};
    std::atomic<uint64_t> token_{0};
};

// One permit of a semaphore, until it is destroyed. It must stay on its thread, and go before its
// semaphore does.
class permit {
  public:
    size_t index() const noexcept { return handle_.get_deleter().index; }
    uint64_t token() const noexcept { return token_; }
    bool owner_died() const noexcept { return owner_died_; }
    // Releases as if by dying.
    void abandon() { detail::check(deltalock_semaphore_abandon(handle_.release(), index())); }

  private:
    friend class semaphore;
    struct releaser {
        size_t index;
        void operator()(deltalock_semaphore *of) const noexcept {
            deltalock_semaphore_release(of, index);
        }
    };
    permit(deltalock_semaphore *of, size_t index, uint64_t token, bool owner_died)
        : handle_(of, releaser{index}), token_(token), owner_died_(owner_died) {}

    std::unique_ptr<deltalock_semaphore, releaser> handle_;
    uint64_t token_;
    bool owner_died_;
};

class semaphore {
  public:
    semaphore(const segment &in, const std::string &name, size_t slots)
        : handle_(detail::open<deltalock_semaphore>(deltalock_semaphore_open, in.native_handle(),
                                                    detail::c_str(name), slots)),
          slots_(slots) {}

    [[nodiscard]] permit acquire() { return enter(DELTALOCK_FOREVER).value(); }
    [[nodiscard]] std::optional<permit> try_acquire() { return enter(0); }
    template <class Duration> [[nodiscard]] std::optional<permit> try_acquire_for(Duration timeout) {
        return enter(detail::nanos(timeout));
    }
    [[nodiscard]] std::optional<permit> acquire_unless(const canceller &stop) {
        return enter(DELTALOCK_FOREVER, stop.native_handle());
    }

    // All or none, by rising index. Each has the token and the owner_died() of the whole.
    using permits = std::vector<permit>;
    [[nodiscard]] permits acquire_many(size_t count) {
        return enter_many(count, DELTALOCK_FOREVER).value();
    }
    [[nodiscard]] std::optional<permits> try_acquire_many(size_t count) {
        return enter_many(count, 0);
    }
    template <class Duration>
    [[nodiscard]] std::optional<permits> try_acquire_many_for(size_t count, Duration timeout) {
        return enter_many(count, detail::nanos(timeout));
    }
    [[nodiscard]] std::optional<permits> acquire_many_unless(size_t count, const canceller &stop) {
        return enter_many(count, DELTALOCK_FOREVER, stop.native_handle());
    }

    // Who holds it now, as deltalock_semaphore_holders.
    std::vector<deltalock_holder> holders() const {
        return detail::holders(deltalock_semaphore_holders, native_handle());
    }

    deltalock_semaphore *native_handle() const noexcept { return handle_.get(); }

  private:
    std::optional<permit> enter(uint64_t nanos, const deltalock_canceller *stop = nullptr) {
        size_t index = 0;
        uint64_t token = 0;
        const int code =
            deltalock_semaphore_acquire_cancellable(native_handle(), nanos, stop, &index, &token);
        if (!detail::won(code)) return std::nullopt;
        return permit(native_handle(), index, token, code == EOWNERDEAD);
    }

    std::optional<permits> enter_many(size_t count, uint64_t nanos,
                                      const deltalock_canceller *stop = nullptr) {
        // Room comes first, so that nothing throws while permits have no owner. A bad count is refused.
        std::vector<size_t> indices(count >= 1 && count <= slots_ ? count : 1);
        permits all;
        all.reserve(indices.size());
        uint64_t token = 0;
        const int code = deltalock_semaphore_acquire_many_cancellable(native_handle(), count, nanos,
                                                                      stop, indices.data(), &token);
        if (!detail::won(code)) return std::nullopt;
        for (size_t index : indices)
            all.push_back(permit(native_handle(), index, token, code == EOWNERDEAD));
        return all;
    }

    detail::owner<deltalock_semaphore, deltalock_semaphore_close> handle_;
    size_t slots_;
};

// Being the leader, until it is destroyed. Any thread may use it.
class leadership {
  public:
    uint64_t term() const {
        uint64_t value = 0;
        detail::check(deltalock_leadership_term(native_handle(), &value));
        return value;
    }
    bool owner_died() const noexcept { return owner_died_; }
    bool is_leader() const noexcept { return deltalock_leadership_check(native_handle()) == 0; }
    void renew() { detail::check(deltalock_leadership_renew(native_handle())); }
    void keep_renewing() { detail::check(deltalock_leadership_keep_renewing(native_handle())); }
    // These wait until is_leader() is false, and say whether it is. They must end before this does.
    void wait_lost() const { watch(DELTALOCK_FOREVER, nullptr); }
    template <class Duration> [[nodiscard]] bool wait_lost_for(Duration timeout) const {
        return watch(detail::nanos(timeout), nullptr);
    }
    [[nodiscard]] bool wait_lost_unless(const canceller &stop) const {
        return watch(DELTALOCK_FOREVER, stop.native_handle());
    }
    void proclaim(std::string_view value) {
        detail::check(deltalock_leadership_proclaim(native_handle(), value.data(), value.size()));
    }
    // Resigns as if by dying.
    void abandon() noexcept { deltalock_leadership_abandon(handle_.release()); }

    deltalock_leadership *native_handle() const noexcept { return handle_.get(); }

  private:
    friend class election;
    leadership(deltalock_leadership *handle, bool owner_died)
        : handle_(handle), owner_died_(owner_died) {}

    bool watch(uint64_t nanos, const deltalock_canceller *stop) const {
        return detail::won(deltalock_leadership_wait_lost(native_handle(), nanos, stop));
    }

    detail::owner<deltalock_leadership, deltalock_leadership_resign> handle_;
    bool owner_died_;
};

class election {
  public:
    election(const segment &in, const std::string &name, std::chrono::nanoseconds lease = {})
        : handle_(detail::open<deltalock_election>(deltalock_election_open, in.native_handle(),
                                                   detail::c_str(name), detail::nanos(lease))) {}

    [[nodiscard]] leadership campaign(std::string_view value) {
        return stand(value, DELTALOCK_FOREVER).value();
    }
    [[nodiscard]] std::optional<leadership> try_campaign(std::string_view value) {
        return stand(value, 0);
    }
    template <class Duration>
    [[nodiscard]] std::optional<leadership> try_campaign_for(std::string_view value,
                                                             Duration timeout) {
        return stand(value, detail::nanos(timeout));
    }
    [[nodiscard]] std::optional<leadership> campaign_unless(std::string_view value,
                                                            const canceller &stop) {
        return stand(value, DELTALOCK_FOREVER, stop.native_handle());
    }
    std::optional<deltalock_leader> leader() const {
        deltalock_leader now;
        detail::check(deltalock_election_leader(native_handle(), &now));
        return now.term != 0 ? std::optional(now) : std::nullopt;
    }

    deltalock_election *native_handle() const noexcept { return handle_.get(); }

  private:
    std::optional<leadership> stand(std::string_view value, uint64_t nanos,
                                    const deltalock_canceller *stop = nullptr) {
        deltalock_leadership *handle = nullptr;
        const int code = deltalock_election_campaign_cancellable(
            native_handle(), value.data(), value.size(), nanos, stop, &handle);
        if (!detail::won(code)) return std::nullopt;
        return leadership(handle, code == EOWNERDEAD);
    }

    detail::owner<deltalock_election, deltalock_election_close> handle_;
};

} // namespace deltalock

#endif // DELTALOCK_HPP
