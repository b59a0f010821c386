// The time loop: bits -> increments -> scheme -> observers, for one block over one window.
#pragma once

#include "levysde/engine/machine_code.hpp"
#include "levysde/engine/noise_buffer.hpp"
#include "levysde/engine/outcomes.hpp"
#include "levysde/engine/substeps.hpp"

namespace levysde {

// What a run keeps for one level. Workers only read it.
struct LevelData {
  TimeTable times;
  std::uint64_t first_time = 0;  // the step, of this level, in the table's row 0
  std::optional<MachineCode> step, gather, substep, jump;

  const double* time_row(std::uint64_t own_step) const { return times.row(own_step - first_time); }
};

// One thread's scratch. Once it exists, only substeps that are shorter than any before allocate.
class Worker {
 public:
  Worker(const Problem& problem, const Plan& plan, const std::vector<LevelData>& levels,
         std::size_t stride, Outcomes& outcomes);

  // At the run's first grid point: applies the starting rules if asked, and shows the observers.
  void begin(Block& block, std::uint64_t step, bool fresh);
  void apply(Occasion occasion, Block& block, std::uint64_t step);
  // Takes the block from grid point `first` to `last`.
  void advance(Block& block, std::uint64_t first, std::uint64_t last);
  // Sums an average's values over the block's live paths, at a grid point of that level. The
  // sums are void if a path has failed over its value.
  void add_up(Block& block, std::size_t level, const Plan::Average& average, std::uint64_t step,
              double* sums);

 private:
  struct Cursor {
    std::size_t slot;
    std::uint64_t step;
  };
  struct Workspaces {
    Stepper::Workspace step, gather, substep, jump;
    std::array<Stepper::Workspace, kOccasions> between;
  };

  Frame frame_for(Block& block, std::size_t level, std::uint64_t own_step, const double* noise,
                  const double* finest_noise);
  std::uint64_t run_along_time(Block& block, std::uint64_t step, std::uint64_t last);
  void step_levels(Block& block, std::uint64_t step);
  void step_level(Block& block, const Frame& frame, std::size_t level, std::uint64_t reached);
  void take_step(Block& block, const Frame& frame, std::size_t level, const Stepper& stepper,
                 const std::optional<MachineCode>& code, Stepper::Workspace& workspace,
                 std::uint64_t reached);
  void settle(Block& block, const Frame& frame, std::size_t first_lane,
              const std::vector<Verdict>& verdicts, std::uint64_t reached);
  void seek(std::size_t observer, std::uint64_t step);
  void observe(Block& block, std::uint64_t step, const double* noise);

  const Problem& problem_;
  const Plan& plan_;
  const std::vector<LevelData>& levels_;
  Outcomes& outcomes_;
  std::size_t stride_;
  std::uint64_t steps_per_check_;
  NoiseBuffer noise_;
  Aligned<double> previous_;  // the finest level's, which observers may read, and the others'
  Aligned<double> scratch_;
  Aligned<double> trajectory_;
  std::vector<Workspaces> workspaces_;
  std::vector<Cursor> cursors_;
  std::uint64_t next_observed_ = 0;
  std::int64_t until_visit_ = 0;  // steps, of whichever blocks
  std::optional<Substeps> substeps_;
  MachineFrame machine_{};
};

}  // namespace levysde
