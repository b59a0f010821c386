#include "levysde/solver/damped_newton.hpp"

#include <utility>

#include "levysde/interrupt.hpp"
#include "levysde/lanes.hpp"
#include "levysde/solver/status.hpp"

namespace levysde {
namespace {

constexpr int kPatience = 10;             // steps in which the residual must at least halve
constexpr std::size_t kSmallSystem = 32;  // up to here the pivoted LU is cheap enough to use always

}  // namespace

DampedNewton::DampedNewton(const ImplicitEquation& equation, TimeColumns& columns)
    : dim_(equation.dim()),
      low_(lane_of(equation.domain.low.data(), dim_, 1)),
      high_(lane_of(equation.domain.high.data(), dim_, 1)) {
  const bool has_step = equation.sparse_step && dim_ > kSmallSystem;
  const Exprs linearisation = joined(joined(equation.residual, values_of(equation.matrix)),
                                     has_step ? *equation.sparse_step : Exprs{});
  Tapes tapes{Tape(equation.residual, &columns), Tape(linearisation, &columns),
              Pattern(equation.matrix), has_step};
  for (const Tape* tape : {&tapes.residual, &tapes.linearisation})
    tapes.rows.add(tape->program().inputs());
  const auto last = static_cast<std::uint32_t>(dim_ - 1);
  tapes.rows.add({{Input::state, last}, {Input::work, last}});
  tapes_ = std::make_shared<Tapes>(std::move(tapes));
  value_ = trial_value_ = tolerance_ = step_ = trial_ = Vector::Zero(dim_);
}

Needs DampedNewton::needs() const {
  return (tapes_->residual.needs() | tapes_->linearisation.needs())
      .plus_rows(tapes_->rows.size() + 2 * dim_ + tapes_->pattern.size());
}

void DampedNewton::start(const Frame& frame, std::uint32_t lane, double* scratch) {
  frame_ = tapes_->rows.gather(frame, &lane, 1, kLanes, scratch);
  scratch_ = scratch + tapes_->rows.size() * kLanes;
  saw_fold_ = false;
}

const double* DampedNewton::run(const Tape& tape, const Vector& y, const Vector& r) {
  check_interrupt();
  const bool inside = (y.array() >= low_.array() && y.array() <= high_.array()).all();
  lane_of(frame_[Row{Input::state, 0}], dim_, kLanes) = y * (inside ? 1 : kNaN);
  lane_of(frame_[Row{Input::work, 0}], dim_, kLanes) = r;
  double* const outputs = scratch_;
  tape.run(frame_, outputs, outputs + (2 * dim_ + tapes_->pattern.size()) * kLanes);
  return outputs;
}

const DampedNewton::Vector& DampedNewton::residual(const Vector& y, const Vector& r) {
  return trial_value_ = lane_of(run(tapes_->residual, y, r), dim_, kLanes);
}

// An infinite slope, as at a cusp, counts as that of a constant drift: damping does the rest.
void DampedNewton::linearise(const Vector& y, const Vector& r) {
  double* const outputs = const_cast<double*>(run(tapes_->linearisation, y, r));
  value_ = lane_of(outputs, dim_, kLanes);
  entries_ = outputs + dim_ * kLanes;
  for (std::size_t k = 0; k < tapes_->pattern.size(); ++k) {
    double& entry = outputs[(dim_ + k) * kLanes];
    if (!std::isfinite(entry)) entry = k < dim_ ? 1 : 0;
  }
  tolerance_ = (kTolerance * y.cwiseAbs() + kTolerance * r.cwiseAbs()).array() + kToleranceFloor;
  tapes_->pattern.for_each(entries_, kLanes, [&](auto row, auto column, double entry) {
    tolerance_[row] += std::abs(kTolerance * (entry - (row == column)) * y[column]);
  });
}

bool DampedNewton::take_sparse_step() {
  if (!tapes_->has_step) return false;
  step_ = lane_of(entries_ + tapes_->pattern.size() * kLanes, dim_, kLanes);
  return step_.allFinite();
}

bool DampedNewton::factorise(bool make_dominant) {
  Eigen::MatrixXd& matrix = dense_.matrix(dim_);
  tapes_->pattern.scatter(entries_, kLanes, matrix);
  for (std::size_t i = 0; i < dim_; ++i) {
    double& diagonal = matrix(i, i);
    // Beside entries above 1e16 the identity is lost to rounding, and the matrix may be singular.
    diagonal += 1e-14 * std::abs(diagonal);
    if (make_dominant) diagonal = 1 + matrix.row(i).cwiseAbs().sum();
  }
  return dense_.factorise();
}

// The rounding noise of a large component must not drown the residual of a small one.
double DampedNewton::excess(const Vector& residual) const {
  if (!residual.allFinite()) return kInfinity;
  const auto above = (residual.cwiseAbs() - tolerance_).cwiseMax(0.0);
  const double largest = above.maxCoeff();
  return largest > 0 ? largest * (above / largest).norm() : 0;
}

bool DampedNewton::converge(Vector& y, const Vector& r, int max_steps) {
  double milestone = kInfinity;
  for (int steps = 0;; ++steps) {
    linearise(y, r);
    const double before = excess(value_);
    if (before == kInfinity || (before > 0 && steps == max_steps)) return false;
    if (steps % kPatience == 0 && before > std::exchange(milestone, before) / 2) return false;
    if (!take_sparse_step()) {
      saw_fold_ |= !factorise(false);
      dense_.solve(value_, step_);
    }
    if (before == 0) {
      // A last step takes the residual from the tolerance down to rounding.
      trial_ = y - step_;
      if ((step_.array().abs() <= 1e-6 * y.array().abs()).all() && excess(residual(trial_, r)) == 0)
        y = trial_;
      return true;
    }
    // Next to a cusp the root can be any number of orders of magnitude nearer than the step.
    for (double fraction = 1;; fraction *= fraction > 1e-3 ? 0.5 : std::sqrt(fraction)) {
      trial_ = y - fraction * step_;
      if (trial_ == y || !step_.allFinite()) return false;
      if (excess(residual(trial_, r)) <= (1 - fraction / 4) * before) break;
    }
    y = trial_;
  }
}

void DampedNewton::relax(Vector& y, const Vector& r, int steps) {
  for (; steps > 0; --steps) {
    linearise(y, r);
    if (!value_.allFinite() || !factorise(true)) return;
    dense_.solve(value_, step_);
    y -= step_;
  }
}

bool DampedNewton::on_right_branch(const Vector& y, const Vector& r) {
  linearise(y, r);
  const bool right = take_sparse_step() || (factorise(false) && !dense_.has_reversed_direction());
  saw_fold_ |= !right;
  return right;
}

}  // namespace levysde
