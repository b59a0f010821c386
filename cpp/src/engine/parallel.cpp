#include "levysde/engine/parallel.hpp"

#include <algorithm>
#include <atomic>
#include <exception>
#include <future>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#if defined(__linux__)
#include <pthread.h>
#include <sys/mman.h>
#include <sys/resource.h>
#endif

namespace levysde {
namespace {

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

}  // namespace

void parallel_for(std::size_t n_tasks, std::size_t n_threads,
                  const std::function<void(std::size_t, std::size_t)>& work) {
  std::atomic<std::size_t> next{0};
  std::atomic<bool> cancel{false};
  const auto take_tasks = [&](std::size_t thread) {
    try {
      for (std::size_t task; !cancel && (task = next++) < n_tasks;) work(thread, task);
    } catch (const Cancelled&) {
    } catch (...) {
      cancel = true;
      throw;
    }
  };

  claim_exception_data();
  const std::size_t n_wanted = std::min(n_threads, n_tasks);
  const bool one_by_one = n_wanted > 1 && memory_is_limited();
  std::atomic<std::size_t> n_started{0};
  std::mutex starting;
  std::vector<std::future<void>> helpers;  // each joins its thread when destroyed
  try {
    std::unique_lock all_started(starting, std::defer_lock);
    if (one_by_one) all_started.lock();
    // If the system has no more threads to give, do without: the result does not depend on them.
    for (std::size_t thread = 1; thread < n_wanted; ++thread) {
      if (one_by_one && !room_for_a_thread()) break;
      try {
        helpers.reserve(n_wanted);  // a future that was dropped here would wait for `starting`
        helpers.push_back(std::async(std::launch::async, [&, thread] {
          const Cancellation cancellation(cancel);
          claim_exception_data();
          ++n_started;
          if (one_by_one) const std::lock_guard wait(starting);
          take_tasks(thread);
        }));
      } catch (const std::system_error&) {
        break;
      }
      while (one_by_one && n_started < thread) std::this_thread::yield();
    }
    if (one_by_one) all_started.unlock();
    take_tasks(0);
    for (std::future<void>& helper : helpers) {
      while (helper.wait_for(Poller::kPeriod) != std::future_status::ready) check_interrupt();
      helper.get();
    }
  } catch (...) {
    cancel = true;
    throw;
  }
}

}  // namespace levysde
