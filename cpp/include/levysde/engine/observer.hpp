// Observers watch the one time loop. Each names the expressions that it wants to see, its readout,
// and the steps at which it wants them. Threads call it at once, but for different blocks.
#pragma once

#include <algorithm>
#include <mutex>

#include "levysde/engine/block.hpp"
#include "levysde/engine/strided.hpp"
#include "levysde/model/graph.hpp"

namespace levysde {

// Grid points in order. One may come twice. Each has a slot: its place in that order.
class Schedule {
 public:
  static constexpr std::uint64_t kNever = ~std::uint64_t{0};

  explicit Schedule(std::vector<std::uint64_t> steps)
      : steps_(std::move(steps)), size_(steps_.size()) {}
  Schedule(std::uint64_t first, std::uint64_t every, std::size_t size)
      : first_(first), every_(every), size_(size) {}

  std::size_t size() const { return size_; }
  bool is_every_step() const { return steps_.empty() && every_ == 1; }
  std::uint64_t step(std::size_t slot) const {
    return slot >= size_ ? kNever : steps_.empty() ? first_ + slot * every_ : steps_[slot];
  }
  std::size_t first_slot_from(std::uint64_t step) const {
    if (steps_.empty())
      return step <= first_ ? 0
                            : std::min<std::size_t>((step - first_ + every_ - 1) / every_, size_);
    return std::lower_bound(steps_.begin(), steps_.end(), step) - steps_.begin();
  }

 private:
  std::vector<std::uint64_t> steps_;
  std::uint64_t first_ = 0;
  std::uint64_t every_ = 1;
  std::size_t size_;
};

// The rows that machine code wrote down over a run of steps, in which no path failed.
struct Trajectory {
  const double* values;
  std::uint64_t first_step;
  std::size_t stride;  // between steps
  std::size_t width;
  const std::vector<std::size_t>& rows;  // where each expression of the readout is

  const double* at(std::uint64_t step, std::size_t k) const {
    return values + (step - first_step) * stride + rows[k] * width;
  }
};

class Observer {
 public:
  enum class Lanes {
    any,          // lanes may be moved, so that blocks stay full as paths stop
    consecutive,  // a block holds consecutive paths
    grouped,      // and its width does not depend on the numbers of paths and threads
  };

  Observer(std::vector<NodeId> readout, Schedule schedule)
      : readout_(std::move(readout)), schedule_(std::move(schedule)) {}
  virtual ~Observer() = default;

  const std::vector<NodeId>& readout() const { return readout_; }
  const Schedule& schedule() const { return schedule_; }
  virtual Lanes lanes() const { return Lanes::consecutive; }

  // Called once, before the first step. Throws if the observer's arrays don't fit the run.
  virtual void start(std::size_t n_paths, std::size_t block_width) = 0;
  // `values` has one row for each expression of the readout.
  virtual void observe(Block& block, std::size_t slot, const double* values) = 0;

  // Two ways to spare a run of machine code from stopping at each step of the schedule. An observer
  // may have nothing to do while its first expression, the signal, is zero.
  virtual bool waits_for_signal() const { return false; }
  // Or, if its readout is plain rows, it may take the slots from `first` up to `end` afterwards.
  virtual bool follows_trajectories() const { return false; }
  virtual void follow(const Block&, std::size_t /*first*/, std::size_t /*end*/, const Trajectory&) {
  }
  // Where one path's slots from this one on are kept, if they lie as a trajectory of its readout
  // would. Machine code can then write them itself.
  virtual double* room_from(const Block&, std::size_t /*slot*/) { return nullptr; }

 protected:
  // Calls visit(lane) for the live lanes whose signal is not zero.
  template <class Visit>
  static void for_each_signal(Block& block, const double* signals, Visit visit) {
    std::uint32_t lanes[256];
    for (std::size_t first = 0; first < block.count; first += std::size(lanes)) {
      const std::size_t count = std::min(std::size(lanes), block.count - first);
      const std::size_t found =
          kernels().list_signals(signals + first, block.row(0) + first, count, lanes);
      for (std::size_t k = 0; k < found; ++k) visit(first + lanes[k]);
    }
  }

 private:
  std::vector<NodeId> readout_;
  Schedule schedule_;
};

// Keeps the readout: out(path, slot, k). NaN once a path has failed, unless `raw`.
std::shared_ptr<Observer> recorder(std::vector<NodeId> readout, Schedule schedule,
                                   Strided<double> out, bool raw);

// Adds the readout to out(path, 0, k), or raises that to the readout.
std::shared_ptr<Observer> accumulator(std::vector<NodeId> readout, Schedule schedule,
                                      Strided<double> out, bool maximum);

// Stops a path when the readout's first value is not zero. out(path, 0, 0) is then that step, and
// the rest of the readout follows it. Other paths' entries are left as they were, which is NaN.
// Unless it `retires` them, paths go on after they have been noted.
std::shared_ptr<Observer> stopper(std::vector<NodeId> readout, Schedule schedule,
                                  Strided<double> out, bool retires = true);

// Notes the path, the step and the rest of the readout wherever its first value is not zero.
// It throws std::bad_alloc rather than note more than `most` of them.
class Log final : public Observer {
 public:
  Log(std::vector<NodeId> readout, Schedule schedule, std::size_t most)
      : Observer(std::move(readout), std::move(schedule)), room_(most) {}

  Lanes lanes() const override { return Lanes::any; }
  bool waits_for_signal() const override { return true; }
  void start(std::size_t, std::size_t) override {}
  void observe(Block& block, std::size_t slot, const double* values) override;

  // Each path's are in order, but the paths are mixed.
  const std::vector<double>& entries() const { return entries_; }

 private:
  std::mutex mutex_;
  std::size_t room_;
  std::vector<double> entries_;
};

// Count, mean and sum of squared deviations over the live paths of each fixed group of paths.
class Moments final : public Observer {
 public:
  using Observer::Observer;

  Lanes lanes() const override { return Lanes::grouped; }
  void start(std::size_t n_paths, std::size_t block_width) override;
  void observe(Block& block, std::size_t slot, const double* values) override;

  // Indexed by group, slot, expression and which of the three.
  const std::vector<double>& values() const { return values_; }
  std::size_t n_groups() const { return n_groups_; }

 private:
  std::size_t group_ = 0;
  std::size_t n_groups_ = 0;
  std::vector<double> values_;
};

}  // namespace levysde
