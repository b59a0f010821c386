// A range of paths of one problem, advanced window by window on several threads.
#pragma once

#include "levysde/engine/worker.hpp"

namespace levysde {

struct Start {
  // (path, 0, row): the state and then the carried rows. A path whose state has a NaN is taken
  // along as already gone.
  Strided<const double> states;
  std::uint64_t first_path = 0;  // path i draws the same noise whichever run it is part of
  std::uint64_t step = 0;        // a multiple of every stride
  bool fresh = true;             // false on a resume, which skips the starting rules
};

class Run {
 public:
  // `plan` may come from an earlier run of the same problem, which spares making it again.
  Run(Problem problem, const Start& start, std::size_t threads,
      std::shared_ptr<const Plan> plan = nullptr);
  Run(const Run&) = delete;

  // Goes on to this grid point. check_interrupt() is called on this thread all along; after an
  // exception the run can't be used again.
  void advance(std::uint64_t target);

  // What a compiler could turn into machine code, and the functions that it made, in that order.
  // The bits of the run don't depend on whether or when it gets them.
  std::vector<Listing> listings() const;
  void use_machine_code(const std::vector<MachineCode::Function>& functions);

  // As Start::states, of the finest level; NaN for paths that failed or stopped.
  void copy_states(const Strided<double>& out) const;
  const Outcomes& outcomes() const { return outcomes_; }
  const std::shared_ptr<const Plan>& plan() const { return plan_; }
  std::size_t n_paths() const { return outcomes_.status.size(); }
  std::size_t n_live() const;
  std::size_t dim() const { return plan_->dim; }
  std::size_t n_rows() const { return plan_->dim + plan_->n_carried; }

 private:
  std::size_t block_width() const;
  void make_blocks(const Start& start, std::size_t width);
  std::size_t row_of(std::size_t index, std::size_t level) const;
  void advance_window(std::uint64_t last);

  Problem problem_;
  std::shared_ptr<const Plan> plan_;
  std::size_t threads_;
  std::uint64_t first_step_;
  std::uint64_t step_;
  bool fresh_;
  bool begun_ = false;
  std::size_t width_;   // the most paths in a block
  std::size_t stride_;  // between its rows
  Outcomes outcomes_;
  std::vector<LevelData> levels_;
  std::vector<Block> blocks_;
  std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace levysde
