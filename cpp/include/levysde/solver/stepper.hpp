// Runs a Step on a block of paths, with the interpreter.
#pragma once

#include "levysde/solver/safe_solver.hpp"
#include "levysde/solver/step.hpp"

namespace levysde {

// Immutable; what changes lives in each thread's Workspace.
class Stepper {
 public:
  struct Guard {
    std::unique_ptr<SafeSolver> solver;  // or none
    std::optional<std::size_t> before_flow;
    bool reads_fault;
    std::optional<Row> rest_needs;
  };
  struct Stage {
    std::variant<Pass, Guard> action;
    bool at_end;
  };
  struct Workspace {
    std::vector<std::unique_ptr<SafeSolver>> solvers;  // for each stage
    std::vector<std::uint32_t> lanes;
    std::vector<Verdict> verdicts;  // of the last step, for the lanes that were hard or failed
  };

  Stepper(Step& step, TimeColumns& columns);

  Workspace workspace(std::size_t max_lanes) const;
  Needs needs() const;
  std::size_t instructions() const;  // without the safeguards'
  const std::vector<Stage>& stages() const { return stages_; }
  const RowSet& rows() const { return rows_; }
  // The domain, cut to finite numbers.
  const Domain& bounds() const { return bounds_; }

  // Copies the frame's state to `previous`, and advances it from the frame's time to
  // `end_time_row`. A lane that fails becomes NaN and gets a verdict. Lanes that are NaN stay so.
  void step(Frame frame, const double* end_time_row, double* scratch, Workspace& workspace) const;

 private:
  void list_suspects(const Frame& frame, const double* live, const Guard& guard,
                     Workspace& workspace) const;
  Status diagnose(const Frame& frame, std::uint32_t lane, const Guard& guard) const;

  std::size_t dim_;
  std::size_t n_levy_;
  Domain bounds_;
  bool bounded_ = false;
  std::vector<Stage> stages_;
  RowSet rows_;
};

}  // namespace levysde
