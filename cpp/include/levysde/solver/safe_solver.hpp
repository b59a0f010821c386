// The second stage of the implicit solve: a safeguarded search for the lanes that Newton left.
#pragma once

#include "levysde/model/tape.hpp"
#include "levysde/solver/implicit_equation.hpp"
#include "levysde/solver/status.hpp"

namespace levysde {

// It has working storage, so each thread clones it.
class SafeSolver {
 public:
  virtual ~SafeSolver() = default;
  virtual std::unique_ptr<SafeSolver> clone(std::size_t max_lanes) const = 0;
  // Completes each verdict, and where it is `ok` puts the root in the frame's state. r is finite in
  // these lanes.
  virtual void solve(const Frame& frame, Verdict* verdicts, std::size_t count, double* scratch) = 0;
  virtual Needs needs() const = 0;
};

std::unique_ptr<SafeSolver> bracket_search(const ImplicitEquation& equation, TimeColumns& columns);
std::unique_ptr<SafeSolver> continuation_search(const ImplicitEquation& equation,
                                                TimeColumns& columns);

}  // namespace levysde
