// Damped Newton for one lane of a system: the building block of the safeguarded search.
#pragma once

#include "levysde/model/tape.hpp"
#include "levysde/solver/newton_matrix.hpp"

namespace levysde {

class DampedNewton {
 public:
  using Vector = Eigen::VectorXd;

  DampedNewton(const ImplicitEquation& equation, TimeColumns& columns);

  Needs needs() const;
  // Call before the rest, for each lane.
  void start(const Frame& frame, std::uint32_t lane, double* scratch);

  // y - dt f(y) - r; NaN outside the domain.
  const Vector& residual(const Vector& y, const Vector& r);
  // Moves y to a root within so many steps, or returns false.
  bool converge(Vector& y, const Vector& r, int max_steps);
  // Follows dy/ds = -residual, which leads away from roots on the wrong branch.
  void relax(Vector& y, const Vector& r, int steps);
  // Of the root that converge() has just found.
  bool on_right_branch(const Vector& y, const Vector& r);

  // Whether some linearisation had a determinant <= 0, or a root was on the wrong branch.
  bool saw_fold() const { return saw_fold_; }
  const Vector& low() const { return low_; }
  const Vector& high() const { return high_; }

 private:
  const double* run(const Tape& tape, const Vector& y, const Vector& r);
  void linearise(const Vector& y, const Vector& r, bool whole = true);
  double excess(const Vector& residual) const;

  struct Tapes {
    Tape residual;
    Tape linearisation;  // the residual, and what the matrix is made from
    RowSet rows = {};
  };
  std::shared_ptr<const Tapes> tapes_;
  std::size_t dim_;
  Vector low_, high_;
  Frame frame_;
  double* scratch_ = nullptr;
  Vector value_, trial_value_, tolerance_, step_, trial_;
  NewtonMatrix matrix_;
  bool saw_fold_ = false;
  bool was_plain_ = false;  // the last root took only whole steps, and met no fold
};

}  // namespace levysde
