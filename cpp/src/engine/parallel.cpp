#include "levysde/engine/parallel.hpp"

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <deque>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <utility>

#if !defined(_WIN32)
#include <unistd.h>
#endif
#if defined(__linux__)
#include <pthread.h>
#include <sys/mman.h>
#include <sys/resource.h>
#endif

namespace levysde {
namespace {

constexpr std::chrono::microseconds kSpin{50};  // about the cost of sleeping and waking
constexpr std::chrono::milliseconds kIdleLife{100};

struct Cancelled {};

class Cancellation final : public Interrupt {
 public:
  explicit Cancellation(const std::atomic<bool>& requested) : requested_(requested) {}

 private:
  void check() override {
    if (requested_.load(std::memory_order_relaxed)) throw Cancelled{};
  }

  const std::atomic<bool>& requested_;
};

// A thread allocates its thread-local data when it first uses them, and glibc ends the process if
// that fails. So under a limit on memory, threads start one at a time, each only if there is room
// for it, and claim their data before any work can take that room.
#if defined(__linux__)
bool memory_is_limited() {
  const auto limited = [](auto resource) {
    rlimit limit{};
    return getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
  };
  return limited(RLIMIT_AS) || limited(RLIMIT_DATA);
}

bool room_for_a_thread() {
  pthread_attr_t defaults;
  std::size_t size = 0;
  if (pthread_attr_init(&defaults) != 0) return false;
  pthread_attr_getstacksize(&defaults, &size);
  pthread_attr_destroy(&defaults);
  size += std::size_t{4} << 20;
  void* room = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  return room != MAP_FAILED && munmap(room, size) == 0;
}
#else
bool memory_is_limited() { return false; }
bool room_for_a_thread() { return true; }
#endif

// The C++ runtime's, without which not even bad_alloc can be thrown.
void claim_exception_data() { [[maybe_unused]] volatile int count = std::uncaught_exceptions(); }

long process_id() {
#if defined(_WIN32)
  return 0;  // it has no fork
#else
  return getpid();
#endif
}

template <class Done>
void spin_briefly(Done done) {
  const auto due = Poller::Clock::now() + kSpin;
  while (!done() && Poller::Clock::now() < due) std::this_thread::yield();
}

}  // namespace

class ThreadPool::Crew {
 public:
  ~Crew() {
    announce([&] { closing_ = true; });
    for (Helper& helper : helpers_) helper.join();
  }

  bool is_inherited() const { return process_ != process_id(); }

  void for_each(std::size_t n_tasks, std::size_t n_threads, const Work& work) {
    hire(n_threads - 1);
    announce([&] {
      work_ = &work, n_tasks_ = n_tasks, n_threads_ = n_threads;
      next_ = 0, cancel_ = false, open_ = true;
    });
    attempt([&] { take_tasks(0); });
    const auto finished = [&] { return busy_ == 0; };
    spin_briefly(finished);
    std::unique_lock lock(mutex_);
    open_ = false;  // a helper that wakes only now has nothing to do
    while (!changed_.wait_for(lock, Poller::kPeriod, finished)) {
      lock.unlock();
      if (!cancel_) attempt([] { check_interrupt(); });
      lock.lock();
    }
    if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
  }

 private:
  struct Helper {
    std::thread thread;
    std::atomic<bool> serving{false}, ready{false};

    void join() { thread.joinable() ? thread.join() : void(); }
  };

  template <class Change>
  void announce(Change change) {
    const std::lock_guard lock(mutex_);
    change();
    ++round_;
    changed_.notify_all();
  }

  template <class Action>
  void attempt(Action action) {
    try {
      action();
    } catch (const Cancelled&) {
    } catch (...) {
      const std::lock_guard lock(mutex_);
      if (!cancel_.exchange(true)) error_ = std::current_exception();
    }
  }

  // If the system has no more threads to give, do without: the result does not depend on them.
  void hire(std::size_t count) {
    for (std::size_t k = 0; k < count; ++k) {
      Helper& helper = k < helpers_.size() ? helpers_[k] : helpers_.emplace_back();
      if (helper.serving) continue;
      helper.join();
      const bool one_by_one = memory_is_limited();
      if (one_by_one && !room_for_a_thread()) return;
      helper.serving = true, helper.ready = false;
      try {
        helper.thread = std::thread([this, &helper, k] { serve(helper, k + 1); });
      } catch (const std::exception&) {
        helper.serving = false;
        return;
      }
      while (one_by_one && !helper.ready) std::this_thread::yield();
    }
  }

  void serve(Helper& helper, std::size_t thread) {
    const Cancellation cancellation(cancel_);
    claim_exception_data();
    helper.ready = true;
    for (std::uint64_t seen = 0;;) {
      const auto called = [&] { return round_ != seen; };
      spin_briefly(called);
      std::unique_lock lock(mutex_);
      if (!changed_.wait_for(lock, kIdleLife, called) || closing_) break;
      seen = round_;
      if (!open_ || thread >= n_threads_) continue;
      ++busy_;
      lock.unlock();
      attempt([&] { take_tasks(thread); });
      lock.lock();
      if (--busy_ == 0 && !open_) changed_.notify_all();
    }
    helper.serving = false;
  }

  void take_tasks(std::size_t thread) {
    for (std::size_t task; !cancel_ && (task = next_++) < n_tasks_;) (*work_)(thread, task);
  }

  const long process_ = process_id();
  std::deque<Helper> helpers_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::atomic<std::uint64_t> round_{0};
  std::atomic<std::size_t> next_{0}, busy_{0};
  std::atomic<bool> cancel_{false};
  const Work* work_ = nullptr;
  std::size_t n_tasks_ = 0, n_threads_ = 0;
  bool open_ = false, closing_ = false;
  std::exception_ptr error_;
};

ThreadPool::ThreadPool() = default;
ThreadPool::~ThreadPool() { release(); }

void ThreadPool::release() {
  // A child has the parent's locks but none of its threads, so it can only abandon them.
  if (crew_ && crew_->is_inherited()) static_cast<void>(crew_.release());
  crew_.reset();
}

void ThreadPool::for_each(std::size_t n_tasks, std::size_t n_threads, const Work& work) {
  claim_exception_data();
  n_threads = std::min(n_threads, n_tasks);
  if (n_threads <= 1) {
    for (std::size_t task = 0; task < n_tasks; ++task) work(0, task);
    return;
  }
  if (crew_ && crew_->is_inherited()) release();
  if (!crew_) crew_ = std::make_unique<Crew>();
  crew_->for_each(n_tasks, n_threads, work);
}

}  // namespace levysde
