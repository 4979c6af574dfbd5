// deltalock for C++17: owners for the handles of deltalock.h, whose rules apply.
// SPDX-License-Identifier: MIT OR Apache-2.0
//
// Errors are thrown as std::system_error. A dead predecessor is not an error: ask owner_died().
// A function that ends in _for or _until gives up at a time, one that ends in _unless gives up when
// its canceller is cancelled, and one that ends in _start gives a `pending` for an event loop.

#ifndef DELTALOCK_HPP
#define DELTALOCK_HPP

#include <deltalock.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <system_error>
#include <thread>
#include <type_traits>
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

// For the code of a wait that cannot give up: whether the last holder died.
inline bool died(int code) {
    if (code != EOWNERDEAD) check(code);
    return code == EOWNERDEAD;
}

struct starter;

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

// A deadline that no timeout can overflow.
template <class Duration> auto after(Duration timeout) {
    return std::chrono::steady_clock::now() + std::chrono::duration<long double>(timeout);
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

    // With the access and the sizes for a new one. With no name it is the default.
    segment(const std::optional<std::string> &name, const deltalock_segment_options &options)
        : handle_(detail::open<deltalock_segment>(
              deltalock_segment_open_options, name ? detail::c_str(*name) : nullptr, &options)) {}

    // The same segment, in which new objects last only while some process has them open.
    [[nodiscard]] segment temporary() const { return segment(temporary_tag{}, *this); }
    // Removes an object, and says whether there was one. It throws EBUSY if anybody has it open.
    bool remove(const std::string &name) const {
        const int code = deltalock_segment_remove(native_handle(), detail::c_str(name));
        if (code != ENOENT) detail::check(code);
        return code == 0;
    }

    // As deltalock_segment_prepare_thread.
    void prepare_thread() const { detail::check(deltalock_segment_prepare_thread(native_handle())); }

    deltalock_segment *native_handle() const noexcept { return handle_.get(); }

  private:
    struct temporary_tag {};
    segment(temporary_tag, const segment &of)
        : handle_(detail::open<deltalock_segment>(deltalock_segment_temporary,
                                                  of.native_handle())) {}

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

// A wait that goes on in the background, and gives a T. Poll fd(), and call finish() once that is
// readable. Destroying it cancels the wait and closes the descriptor, so take that out of your loop
// first.
template <class T> class pending {
  public:
    int fd() const noexcept { return deltalock_pending_fd(native_handle()); }
    // Takes the result, without blocking. It throws EINPROGRESS if the wait has not ended.
    [[nodiscard]] T finish() { return finish_(native_handle()); }

    deltalock_pending *native_handle() const noexcept { return handle_.get(); }

  private:
    friend struct detail::starter;
    pending(deltalock_pending *handle, T (*take)(deltalock_pending *))
        : handle_(handle), finish_(take) {}

    detail::owner<deltalock_pending, deltalock_pending_close> handle_;
    T (*finish_)(deltalock_pending *);
};

namespace detail {

struct starter {
    // Calls a _start function of the C library, and pairs its wait with the way to finish it.
    template <class T, class Start, class... Arguments>
    static pending<T> start(T (*finish)(deltalock_pending *), Start begin, Arguments... arguments) {
        return pending<T>(open<deltalock_pending>(begin, arguments...), finish);
    }
};

inline void finish(deltalock_pending *wait) { check(deltalock_pending_finish(wait)); }

} // namespace detail

// A lock or permits that a pending wait got, until this is destroyed. Any thread may have it.
class grant {
  public:
    uint64_t token() const noexcept { return deltalock_grant_token(native_handle()); }
    bool owner_died() const noexcept { return owner_died_; }
    // The index of its permit number `nth`, counted from 0 in rising order.
    size_t index(size_t nth = 0) const {
        size_t found = 0;
        detail::check(deltalock_grant_index(native_handle(), nth, &found));
        return found;
    }
    // Releases as if by dying.
    void abandon() noexcept { deltalock_grant_abandon(handle_.release()); }

    deltalock_grant *native_handle() const noexcept { return handle_.get(); }

  private:
    friend class mutex;
    friend class semaphore;
    grant(deltalock_grant *handle, bool owner_died) : handle_(handle), owner_died_(owner_died) {}
    static grant finish(deltalock_pending *wait) {
        deltalock_grant *handle = nullptr;
        const bool died = detail::died(deltalock_pending_finish_grant(wait, &handle));
        return grant(handle, died);
    }

    detail::owner<deltalock_grant, deltalock_grant_release> handle_;
    bool owner_died_;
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

    // What these give is released by destroying the grant, which also has its own owner_died().
    [[nodiscard]] pending<grant> lock_start() {
        return detail::starter::start(grant::finish, deltalock_lock_acquire_start, native_handle());
    }
    [[nodiscard]] pending<grant> lock_shared_start() {
        return detail::starter::start(grant::finish, deltalock_lock_acquire_shared_start,
                                      native_handle());
    }

    // The next three are for a thread that holds the mutex, however it got it: after a timed lock
    // and a condition variable's wait too. Only an exclusive holder's unlock() clears a death.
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

  protected:
    explicit mutex(deltalock_lock *handle) : handle_(handle) {}

  private:
    friend class condition_variable;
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
    semaphore(const segment &in, const std::string &name, size_t permit_count)
        : handle_(detail::open<deltalock_semaphore>(deltalock_semaphore_open, in.native_handle(),
                                                    detail::c_str(name), permit_count)),
          permit_count_(permit_count) {}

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

    [[nodiscard]] pending<grant> acquire_start(size_t count = 1) {
        return detail::starter::start(grant::finish, deltalock_semaphore_acquire_start,
                                      native_handle(), count);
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
        // The vectors are allocated first, so that nothing throws between acquiring and wrapping the
        // permits. A count that is out of range needs no room, since the C function refuses it.
        std::vector<size_t> indices(count >= 1 && count <= permit_count_ ? count : 1);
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
    size_t permit_count_;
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
    [[nodiscard]] pending<void> wait_lost_start() const {
        return detail::starter::start(detail::finish, deltalock_leadership_wait_lost_start,
                                      native_handle());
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
    [[nodiscard]] pending<leadership> campaign_start(std::string_view value) {
        return detail::starter::start(finish, deltalock_election_campaign_start, native_handle(),
                                      value.data(), value.size());
    }
    std::optional<deltalock_leader> leader() const {
        deltalock_leader now;
        detail::check(deltalock_election_leader(native_handle(), &now));
        return now.term != 0 ? std::optional(now) : std::nullopt;
    }

    deltalock_election *native_handle() const noexcept { return handle_.get(); }

  private:
    static leadership finish(deltalock_pending *wait) {
        deltalock_leadership *handle = nullptr;
        const bool died = detail::died(deltalock_pending_finish_leadership(wait, &handle));
        return leadership(handle, died);
    }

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

// Follows an election, for one thread at a time. The first call gives who leads now, and each later
// one waits for a change. A term of 0 means that nobody leads.
class observer {
  public:
    explicit observer(const election &of)
        : handle_(detail::open<deltalock_observer>(deltalock_observer_open, of.native_handle())) {}

    deltalock_leader next() { return watch(DELTALOCK_FOREVER).value(); }
    template <class Duration> std::optional<deltalock_leader> next_for(Duration timeout) {
        return watch(detail::nanos(timeout));
    }
    std::optional<deltalock_leader> next_unless(const canceller &stop) {
        return watch(DELTALOCK_FOREVER, stop.native_handle());
    }
    [[nodiscard]] pending<deltalock_leader> next_start() {
        return detail::starter::start(finish, deltalock_observer_next_start, native_handle());
    }

    deltalock_observer *native_handle() const noexcept { return handle_.get(); }

  private:
    static deltalock_leader finish(deltalock_pending *wait) {
        deltalock_leader now;
        detail::check(deltalock_pending_finish_leader(wait, &now));
        return now;
    }

    std::optional<deltalock_leader> watch(uint64_t nanos,
                                          const deltalock_canceller *stop = nullptr) {
        deltalock_leader now;
        const int code = deltalock_observer_next_cancellable(native_handle(), nanos, stop, &now);
        return detail::won(code) ? std::optional(now) : std::nullopt;
    }

    detail::owner<deltalock_observer, deltalock_observer_close> handle_;
};

// A mutex with a T in the segment, which starts as zeros. Only a holder may touch the T. After
// owner_died(), repair it before you unlock, or abandon it.
template <class T> class data_mutex : public mutex {
    static_assert(std::is_trivially_copyable_v<T> && alignof(T) <= 64);

  public:
    data_mutex(const segment &in, const std::string &name) : data_mutex(in, name, nullptr) {}

    T &operator*() const noexcept { return *data_; }
    T *operator->() const noexcept { return data_; }

  private:
    data_mutex(const segment &in, const std::string &name, void *data)
        : mutex(detail::open<deltalock_lock>(deltalock_mutex_open, in.native_handle(),
                                             detail::c_str(name), sizeof(T), &data)),
          data_(static_cast<T *>(data)) {}

    T *data_;
};

// As std::condition_variable, for a std::unique_lock or std::shared_lock of a mutex or data_mutex.
// After a wait, and in a predicate, the mutex's owner_died() and token() are those of the new hold.
class condition_variable {
  public:
    condition_variable(const segment &in, const std::string &name)
        : handle_(detail::open<deltalock_condvar>(deltalock_condvar_open, in.native_handle(),
                                                  detail::c_str(name))) {}

    void notify_one() { detail::check(deltalock_condvar_notify_one(native_handle())); }
    void notify_all() { detail::check(deltalock_condvar_notify_all(native_handle())); }

    template <class Lock> void wait(Lock &lock) { sleep(lock, DELTALOCK_FOREVER); }
    template <class Lock, class Predicate> void wait(Lock &lock, Predicate ready) {
        while (!ready()) wait(lock);
    }
    template <class Lock, class Duration> std::cv_status wait_for(Lock &lock, Duration timeout) {
        return sleep(lock, detail::nanos(timeout)) ? std::cv_status::no_timeout
                                                   : std::cv_status::timeout;
    }
    template <class Lock, class Duration, class Predicate>
    bool wait_for(Lock &lock, Duration timeout, Predicate ready) {
        return wait_until(lock, detail::after(timeout), ready);
    }
    template <class Lock, class TimePoint> std::cv_status wait_until(Lock &lock, TimePoint end) {
        return detail::until(end, [&](auto left) { return sleep(lock, detail::nanos(left)); })
                   ? std::cv_status::no_timeout
                   : std::cv_status::timeout;
    }
    template <class Lock, class TimePoint, class Predicate>
    bool wait_until(Lock &lock, TimePoint end, Predicate ready) {
        return ready() ||
               detail::until(end, [&](auto left) { return sleep(lock, detail::nanos(left)), ready(); });
    }
    // False if it was cancelled first. The lock is held either way.
    template <class Lock, class Predicate>
    [[nodiscard]] bool wait_unless(Lock &lock, const canceller &stop, Predicate ready) {
        while (!ready())
            if (!sleep(lock, DELTALOCK_FOREVER, stop.native_handle())) return ready();
        return true;
    }

    deltalock_condvar *native_handle() const noexcept { return handle_.get(); }

  private:
    // False if it timed out or was cancelled.
    template <class Lock>
    bool sleep(Lock &lock, uint64_t nanos, const deltalock_canceller *stop = nullptr) {
        if (!lock.owns_lock())
            throw std::system_error(EPERM, std::generic_category(), "a wait needs its lock held");
        mutex &held = *lock.mutex();
        if (held.unseen_death_.load(std::memory_order_relaxed)) {
            // A wait releases the lock in the ordinary way, which would erase a death that nobody has
            // asked about. So this passes the death on, pauses, and returns as a spurious wake-up.
            const uint64_t pause = 10000000;
            lock.unlock();
            std::this_thread::sleep_for(std::chrono::nanoseconds(nanos < pause ? nanos : pause));
            lock.lock();
            return nanos > pause && (!stop || deltalock_canceller_check(stop) == 0);
        }
        int code = 0;
        held.enter([&](deltalock_lock *of, uint64_t *token) {
            code = deltalock_condvar_wait_cancellable(native_handle(), of, nanos, stop, token);
            return code == ETIMEDOUT || code == ECANCELED ? 0 : code;
        });
        return code == 0 || code == EOWNERDEAD;
    }

    detail::owner<deltalock_condvar, deltalock_condvar_close> handle_;
};

// A T that is always whole, and starts as zeros. Copies go on the stack.
template <class T> class value {
    static_assert(std::is_trivially_copyable_v<T> && alignof(T) <= 64);

  public:
    value(const segment &in, const std::string &name)
        : handle_(detail::open<deltalock_value>(deltalock_value_open, in.native_handle(),
                                                detail::c_str(name), sizeof(T))) {}

    T get(uint64_t *version = nullptr) const {
        T copy;
        detail::check(deltalock_value_get(native_handle(), &copy, sizeof(T), version));
        return copy;
    }
    void set(const T &next) { detail::check(deltalock_value_set(native_handle(), &next, sizeof(T))); }
    // Calls change(T &) on a copy, which then replaces it. An exception changes nothing.
    template <class Change> void update(Change change) { write(change, DELTALOCK_FOREVER); }
    // These give up waiting for other writers, and then return false with `change` not called.
    template <class Duration, class Change>
    [[nodiscard]] bool update_for(Duration timeout, Change change) {
        return write(change, detail::nanos(timeout));
    }
    template <class Change> [[nodiscard]] bool update_unless(const canceller &stop, Change change) {
        return write(change, DELTALOCK_FOREVER, stop.native_handle());
    }
    uint64_t version() const {
        uint64_t now = 0;
        detail::check(deltalock_value_version(native_handle(), &now));
        return now;
    }

    // Each waits until ready(const T &) is true, and returns the T for which it was.
    template <class Predicate> T wait(Predicate ready) const {
        return watch(ready, DELTALOCK_FOREVER).value();
    }
    template <class Duration, class Predicate>
    std::optional<T> wait_for(Duration timeout, Predicate ready) const {
        return watch(ready, detail::nanos(timeout));
    }
    template <class Predicate>
    std::optional<T> wait_unless(const canceller &stop, Predicate ready) const {
        return watch(ready, DELTALOCK_FOREVER, stop.native_handle());
    }

    // Ends when the version is another than `seen`, which get() can tell you.
    [[nodiscard]] pending<void> wait_changed_start(uint64_t seen) const {
        return detail::starter::start(detail::finish, deltalock_value_wait_changed_start,
                                      native_handle(), seen);
    }

    deltalock_value *native_handle() const noexcept { return handle_.get(); }

  private:
    template <class Change>
    bool write(Change &change, uint64_t nanos, const deltalock_canceller *stop = nullptr) {
        const auto call = [](void *copy, size_t, void *context) {
            (*static_cast<Change *>(context))(*static_cast<T *>(copy));
            return 0;
        };
        return detail::won(
            deltalock_value_update_cancellable(native_handle(), call, &change, nanos, stop));
    }

    template <class Predicate>
    std::optional<T> watch(Predicate &ready, uint64_t nanos,
                           const deltalock_canceller *stop = nullptr) const {
        const auto call = [](const void *copy, size_t, void *context) {
            return (*static_cast<Predicate *>(context))(*static_cast<const T *>(copy)) ? 1 : 0;
        };
        T copy;
        const int code =
            deltalock_value_wait_until(native_handle(), &copy, sizeof(T), call, &ready, nanos, stop);
        return detail::won(code) ? std::optional<T>(copy) : std::nullopt;
    }

    detail::owner<deltalock_value, deltalock_value_close> handle_;
};

// A message that has been received, and is read in place. Unless done() is called, it goes back to
// its queue when this is destroyed, as by an exception. Any thread may have it.
class message {
  public:
    const void *data() const noexcept { return deltalock_message_data(native_handle()); }
    size_t size() const noexcept { return deltalock_message_length(native_handle()); }
    std::string_view view() const noexcept { return {static_cast<const char *>(data()), size()}; }
    // 1 for the first receiver, and one more for each earlier one that died or gave it back.
    uint32_t attempt() const noexcept { return deltalock_message_attempt(native_handle()); }
    // After either of these the bytes may no longer be read.
    void done() { detail::check(deltalock_message_done(handle_.release())); }
    void give_back() { detail::check(deltalock_message_give_back(handle_.release())); }

    deltalock_message *native_handle() const noexcept { return handle_.get(); }

  private:
    friend class queue;
    explicit message(deltalock_message *handle) : handle_(handle) {}

    detail::owner<deltalock_message, deltalock_message_give_back> handle_;
};

// Room for a message that is written in place. Unless it is sent, it vanishes when this is
// destroyed. It must stay on its thread.
class draft {
  public:
    void *data() const noexcept { return deltalock_draft_data(native_handle()); }
    size_t size() const noexcept { return handle_ ? size_ : 0; }
    void send() { send(size_); }
    // Sends only the first `length` bytes.
    void send(size_t length) {
        detail::check(deltalock_draft_send(native_handle(), length));
        (void)handle_.release();
    }

    deltalock_draft *native_handle() const noexcept { return handle_.get(); }

  private:
    friend class queue;
    draft(deltalock_draft *handle, size_t size) : handle_(handle), size_(size) {}

    detail::owner<deltalock_draft, deltalock_draft_discard> handle_;
    size_t size_;
};

// A bounded, first-in, first-out queue of byte strings that loses nothing when a process is killed.
class queue {
  public:
    // A size that is left out is whatever the existing queue has, as in deltalock_queue_open.
    queue(const segment &in, const std::string &name, size_t capacity = DELTALOCK_ANY_SIZE,
          size_t message_size = DELTALOCK_ANY_SIZE)
        : handle_(detail::open<deltalock_queue>(deltalock_queue_open, in.native_handle(),
                                                detail::c_str(name), capacity, message_size)) {}

    size_t capacity() const {
        size_t count = 0;
        detail::check(deltalock_queue_sizes(native_handle(), &count, nullptr));
        return count;
    }
    size_t message_size() const {
        size_t bytes = 0;
        detail::check(deltalock_queue_sizes(native_handle(), nullptr, &bytes));
        return bytes;
    }
    // How many messages are waiting for a receiver.
    size_t depth() const {
        size_t count = 0;
        detail::check(deltalock_queue_depth(native_handle(), &count));
        return count;
    }

    // Each sends a copy. After false, nothing has been sent.
    void send(std::string_view bytes) { put(bytes, DELTALOCK_FOREVER); }
    [[nodiscard]] bool try_send(std::string_view bytes) { return put(bytes, 0); }
    template <class Duration>
    [[nodiscard]] bool try_send_for(std::string_view bytes, Duration timeout) {
        return put(bytes, detail::nanos(timeout));
    }
    [[nodiscard]] bool send_unless(std::string_view bytes, const canceller &stop) {
        return put(bytes, DELTALOCK_FOREVER, stop.native_handle());
    }
    // The message is sent by finish().
    [[nodiscard]] pending<void> send_start(std::string_view bytes) {
        return detail::starter::start(detail::finish, deltalock_queue_send_start, native_handle(),
                                      bytes.data(), bytes.size());
    }

    [[nodiscard]] draft reserve(size_t size) { return room(size, DELTALOCK_FOREVER).value(); }
    [[nodiscard]] std::optional<draft> try_reserve(size_t size) { return room(size, 0); }
    template <class Duration>
    [[nodiscard]] std::optional<draft> try_reserve_for(size_t size, Duration timeout) {
        return room(size, detail::nanos(timeout));
    }
    [[nodiscard]] std::optional<draft> reserve_unless(size_t size, const canceller &stop) {
        return room(size, DELTALOCK_FOREVER, stop.native_handle());
    }

    [[nodiscard]] message receive() { return take(DELTALOCK_FOREVER).value(); }
    [[nodiscard]] std::optional<message> try_receive() { return take(0); }
    template <class Duration> [[nodiscard]] std::optional<message> try_receive_for(Duration timeout) {
        return take(detail::nanos(timeout));
    }
    [[nodiscard]] std::optional<message> receive_unless(const canceller &stop) {
        return take(DELTALOCK_FOREVER, stop.native_handle());
    }
    [[nodiscard]] pending<message> receive_start() {
        return detail::starter::start(finish, deltalock_queue_receive_start, native_handle());
    }

    // These wait until every message is done, and say whether it is.
    void join() const { drain(DELTALOCK_FOREVER); }
    template <class Duration> [[nodiscard]] bool join_for(Duration timeout) const {
        return drain(detail::nanos(timeout));
    }
    [[nodiscard]] bool join_unless(const canceller &stop) const {
        return drain(DELTALOCK_FOREVER, stop.native_handle());
    }
    [[nodiscard]] pending<void> join_start() const {
        return detail::starter::start(detail::finish, deltalock_queue_join_start, native_handle());
    }

    deltalock_queue *native_handle() const noexcept { return handle_.get(); }

  private:
    static message finish(deltalock_pending *wait) {
        return message(detail::open<deltalock_message>(deltalock_pending_finish_message, wait));
    }

    bool put(std::string_view bytes, uint64_t nanos, const deltalock_canceller *stop = nullptr) {
        return detail::won(deltalock_queue_send_cancellable(native_handle(), bytes.data(),
                                                            bytes.size(), nanos, stop));
    }

    std::optional<draft> room(size_t size, uint64_t nanos,
                              const deltalock_canceller *stop = nullptr) {
        deltalock_draft *handle = nullptr;
        const int code =
            deltalock_queue_reserve_cancellable(native_handle(), size, nanos, stop, &handle);
        if (!detail::won(code)) return std::nullopt;
        return draft(handle, size);
    }

    std::optional<message> take(uint64_t nanos, const deltalock_canceller *stop = nullptr) {
        deltalock_message *handle = nullptr;
        const int code = deltalock_queue_receive_cancellable(native_handle(), nanos, stop, &handle);
        if (!detail::won(code)) return std::nullopt;
        return message(handle);
    }

    bool drain(uint64_t nanos, const deltalock_canceller *stop = nullptr) const {
        return detail::won(deltalock_queue_join(native_handle(), nanos, stop));
    }

    detail::owner<deltalock_queue, deltalock_queue_close> handle_;
};

// A flag that any process can set, clear and wait for.
class event {
  public:
    event(const segment &in, const std::string &name)
        : handle_(detail::open<deltalock_event>(deltalock_event_open, in.native_handle(),
                                                detail::c_str(name))) {}

    // A signal handler may call this. It throws only if the event went after this process forked.
    void set() { detail::check(deltalock_event_set(native_handle())); }
    void clear() { detail::check(deltalock_event_clear(native_handle())); }
    bool is_set() const {
        int flag = 0;
        detail::check(deltalock_event_is_set(native_handle(), &flag));
        return flag != 0;
    }

    // These wait until it is set, and say whether it was.
    void wait() const { watch(DELTALOCK_FOREVER); }
    template <class Duration> [[nodiscard]] bool wait_for(Duration timeout) const {
        return watch(detail::nanos(timeout));
    }
    [[nodiscard]] bool wait_unless(const canceller &stop) const {
        return watch(DELTALOCK_FOREVER, stop.native_handle());
    }
    [[nodiscard]] pending<void> wait_start() const {
        return detail::starter::start(detail::finish, deltalock_event_wait_start, native_handle());
    }

    deltalock_event *native_handle() const noexcept { return handle_.get(); }

  private:
    bool watch(uint64_t nanos, const deltalock_canceller *stop = nullptr) const {
        return detail::won(deltalock_event_wait(native_handle(), nanos, stop));
    }

    detail::owner<deltalock_event, deltalock_event_close> handle_;
};

// A point that nobody passes until a fixed number of living parties are waiting there.
class barrier {
  public:
    barrier(const segment &in, const std::string &name, size_t parties)
        : handle_(detail::open<deltalock_barrier>(deltalock_barrier_open, in.native_handle(),
                                                  detail::c_str(name), parties)) {}

    // Each party gets a different index, from 0. These throw EPIPE after abort() or reset().
    size_t wait() { return meet(DELTALOCK_FOREVER).value(); }
    template <class Duration> [[nodiscard]] std::optional<size_t> wait_for(Duration timeout) {
        return meet(detail::nanos(timeout));
    }
    [[nodiscard]] std::optional<size_t> wait_unless(const canceller &stop) {
        return meet(DELTALOCK_FOREVER, stop.native_handle());
    }
    [[nodiscard]] pending<size_t> wait_start() {
        return detail::starter::start(finish, deltalock_barrier_wait_start, native_handle());
    }

    size_t waiting() const {
        size_t count = 0;
        detail::check(deltalock_barrier_waiting(native_handle(), &count));
        return count;
    }
    // Both make all who are waiting fail. After abort(), later waits fail too until reset().
    void abort() { detail::check(deltalock_barrier_abort(native_handle())); }
    void reset() { detail::check(deltalock_barrier_reset(native_handle())); }

    deltalock_barrier *native_handle() const noexcept { return handle_.get(); }

  private:
    static size_t finish(deltalock_pending *wait) {
        size_t index = 0;
        detail::check(deltalock_pending_finish_index(wait, &index));
        return index;
    }

    std::optional<size_t> meet(uint64_t nanos, const deltalock_canceller *stop = nullptr) {
        size_t index = 0;
        const int code = deltalock_barrier_wait(native_handle(), nanos, stop, &index);
        return detail::won(code) ? std::optional(index) : std::nullopt;
    }

    detail::owner<deltalock_barrier, deltalock_barrier_close> handle_;
};

} // namespace deltalock

#endif // DELTALOCK_HPP
