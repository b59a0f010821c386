#pragma once

#include <chrono>
#include <cstddef>
#include <functional>
#include <memory>

#include "levysde/interrupt.hpp"

namespace levysde {

// Makes check_interrupt() on this thread call poll, but no more often than every kPeriod.
class Poller final : public Interrupt {
 public:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kPeriod{40};

  explicit Poller(std::function<void()> poll) : poll_(std::move(poll)) {}

 private:
  void check() override {
    if (!poll_ || Clock::now() < due_) return;
    poll_();
    due_ = Clock::now() + kPeriod;
  }

  std::function<void()> poll_;
  Clock::time_point due_ = Clock::now() + kPeriod;
};

// Threads that wait between loops, and end when none has come for a moment. A forked child starts
// its own.
class ThreadPool {
 public:
  using Work = std::function<void(std::size_t thread, std::size_t task)>;

  ThreadPool();
  ~ThreadPool();

  // Does every task, on up to n_threads threads, of which the caller's is number 0. An exception on
  // one thread stops the others at their next check_interrupt(), and is rethrown.
  void for_each(std::size_t n_tasks, std::size_t n_threads, const Work& work);
  // Ends the threads now.
  void release();

 private:
  class Crew;
  std::unique_ptr<Crew> crew_;
};

inline void parallel_for(std::size_t n_tasks, std::size_t n_threads, const ThreadPool::Work& work) {
  ThreadPool().for_each(n_tasks, n_threads, work);
}

}  // namespace levysde
