// A problem compiled to tapes, with the layout of the rows that they work on. It is immutable, and
// serves every run of the same problem, whatever its paths.
#pragma once

#include "levysde/engine/problem.hpp"
#include "levysde/model/time_table.hpp"
#include "levysde/solver/clock.hpp"
#include "levysde/solver/stepper.hpp"

namespace levysde {

// A block's rows are the states, level after level; the carried rows, likewise; the sums of dB and
// dL for each coarse level's step under way; and the path's number.
struct Plan {
  struct Average {
    Tape values;
    std::vector<Row> targets;
  };
  struct Stage {
    Stepper step;
    std::array<std::optional<Stepper>, kOccasions> between;
    std::optional<Stepper> gather;
    std::optional<Stepper> substep, jump;  // of the adaptive scheme; `step` then holds only rules
    std::vector<Average> averages;
    std::uint64_t stride;
    std::size_t parent;  // the coarsest finer level whose steps nest in this one's
    TimeTable times;     // empty: each run fills a copy
  };
  struct Readout {
    Tape tape;  // on the finest level's time table
    // Set if the observer can take a run of steps afterwards: its values' places in
    // trajectory_rows.
    std::optional<std::vector<std::size_t>> in_trajectory;
    bool waits_for_signal;
  };

  explicit Plan(const Problem& problem);

  std::size_t carried_row(std::size_t level) const {
    return stages.size() * dim + level * n_carried;
  }
  std::size_t sums_row(std::size_t level) const {
    return carried_row(stages.size()) + (level - 1) * n_noises();
  }
  std::size_t path_row() const { return sums_row(stages.size()); }
  std::size_t block_rows() const { return path_row() + 1; }
  std::size_t n_noises() const { return n_brownian + n_levy; }
  bool couples_paths() const { return !stages[0].averages.empty(); }
  // Those of a block and of the thread that advances it.
  std::size_t rows() const { return block_rows() + needs.rows + 2 * (dim + n_noises()); }

  std::size_t dim, n_carried, n_brownian, n_levy;
  std::size_t n_uniforms = 0;
  bool reads_first_uniform = false;
  std::vector<Stage> stages;
  std::vector<Readout> readouts;
  std::vector<Row> trajectory_rows;  // what machine code writes down after each step of a run
  bool keeps_previous = false;
  Observer::Lanes lanes = Observer::Lanes::any;  // the strictest that an observer asks for
  Needs needs;
  std::size_t step_instructions = 0;  // of the level that has the most, without its safeguards

 private:
  void add_readout(const Observer& observer, const Clock& clock, TimeColumns& columns,
                   std::size_t n_levels);
  void add_stage(const Level& level, const Equation& equation, const Grid& own,
                 TimeColumns columns);
  void admit(const RowSet& rows, std::size_t n_levels);
};

}  // namespace levysde
