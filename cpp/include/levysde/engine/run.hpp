// A range of paths of one problem, advanced window by window on several threads.
#pragma once

#include "levysde/engine/parallel.hpp"
#include "levysde/engine/worker.hpp"

namespace levysde {

struct Start {
  // (path, 0, row): the state and then the carried rows. A path whose state has a NaN is taken
  // along as already gone.
  Strided<const double> states;
  std::uint64_t first_path = 0;  // path i draws the same noise whichever run it is part of
  std::uint64_t step = 0;        // a multiple of every stride
  bool fresh = true;             // false on a resume, which skips the starting rules
  bool recoverable = false;      // keeps a copy of the paths, to fall back on after an exception
};

class Run {
 public:
  // `plan` may come from an earlier run of the same problem, which spares making it again.
  Run(Problem problem, const Start& start, std::size_t threads,
      std::shared_ptr<const Plan> plan = nullptr);
  Run(const Run&) = delete;

  // Goes on to this grid point. check_interrupt() is called on this thread all along. After an
  // exception, a recoverable run is back at an earlier grid point, and any other can't be used.
  void advance(std::uint64_t target);
  // Path i becomes a copy of path indices[i], with noise that no path has had. For one level.
  void select(const std::int64_t* indices, std::size_t count);
  // Takes rows as in Start::states. A path that gets a state lives again. For one level.
  void set_states(const Strided<const double>& states);
  // As `select`, but among as many paths from elsewhere, or all of them if `indices` is null.
  void adopt(const Strided<const double>& states, const std::int64_t* indices);
  // Shifts the grid, so that the point reached has this time.
  void set_time(double time);
  // Says, before the first advance, that most will be one step long.
  void expect_single_steps() { problem_.single_steps = true; }

  // What a compiler could turn into machine code, and the functions that it made, in that order.
  // The bits of the run don't depend on whether or when it gets them.
  std::vector<Listing> listings() const;
  void use_machine_code(const std::vector<MachineCode::Function>& functions);
  // The next best for one path of one level. It does nothing for any other run.
  void use_scalar_code();

  // The first rows of Start::states, of the finest level; NaN for paths that failed or stopped.
  void copy_states(const Strided<double>& out) const;
  std::uint64_t step() const { return step_; }
  bool has_machine_code() const { return levels_[0].step.has_value(); }
  ThreadPool& pool() { return pool_; }
  Visits& visits() { return outcomes_.visits; }
  const Outcomes& outcomes() const { return outcomes_; }
  const std::shared_ptr<const Plan>& plan() const { return plan_; }
  std::size_t n_paths() const { return outcomes_.status.size(); }
  std::size_t n_live() const;
  std::size_t dim() const { return plan_->dim; }
  std::size_t n_rows() const { return plan_->dim + plan_->n_carried; }

 private:
  std::size_t block_width() const;
  void lay_out();
  void load(const Strided<const double>& states, const std::int64_t* indices);
  void apply(Occasion occasion);
  void fill_times(std::uint64_t last);
  Worker& worker(std::size_t thread);
  void roll_back();
  std::size_t row_of(std::size_t index, std::size_t level) const;
  void advance_window(std::uint64_t last);
  void advance_together(std::uint64_t last, std::size_t threads);

  Problem problem_;
  std::shared_ptr<const Plan> plan_;
  std::size_t threads_;
  std::uint64_t first_step_;
  std::uint64_t step_;
  std::uint64_t first_path_;
  bool fresh_, recoverable_;
  bool begun_ = false;
  std::size_t laid_out_for_;  // the number of paths that the next two were chosen for
  std::size_t width_;         // the most paths in a block
  std::size_t stride_;        // between its rows
  double work_done_ = 0;
  Outcomes outcomes_;
  std::vector<LevelData> levels_;
  std::vector<Block> blocks_, saved_;
  std::vector<double> staging_;
  std::vector<std::unique_ptr<Worker>> workers_;
  ThreadPool pool_;
};

}  // namespace levysde
