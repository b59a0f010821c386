#include "levysde/solver/damped_newton.hpp"

#include <utility>

#include "levysde/interrupt.hpp"
#include "levysde/lanes.hpp"
#include "levysde/solver/status.hpp"

namespace levysde {
namespace {

constexpr int kPatience = 10;        // steps in which the residual must at least halve
constexpr double kGoodGain = 0.125;  // a costly factorisation is kept while its steps do this well

}  // namespace

DampedNewton::DampedNewton(const ImplicitEquation& equation, TimeColumns& columns)
    : dim_(equation.dim()),
      low_(lane_of(equation.domain.low.data(), dim_, 1)),
      high_(lane_of(equation.domain.high.data(), dim_, 1)),
      matrix_(equation) {
  Tapes tapes{Tape(equation.residual, &columns),
              Tape(joined(equation.residual, NewtonMatrix::ingredients(equation)), &columns)};
  for (const Tape* tape : {&tapes.residual, &tapes.linearisation})
    tapes.rows.add(tape->program().inputs());
  const auto last = static_cast<std::uint32_t>(dim_ - 1);
  tapes.rows.add({{Input::state, last}, {Input::work, last}});
  tapes_ = std::make_shared<Tapes>(std::move(tapes));
  value_ = trial_value_ = tolerance_ = step_ = trial_ = Vector::Zero(dim_);
}

Needs DampedNewton::needs() const {
  return (tapes_->residual.needs() | tapes_->linearisation.needs())
      .plus_rows(tapes_->rows.size() + tapes_->linearisation.program().outputs.size());
}

void DampedNewton::start(const Frame& frame, std::uint32_t lane, double* scratch) {
  frame_ = tapes_->rows.gather(frame, &lane, 1, packet_size(), scratch);
  scratch_ = scratch + tapes_->rows.size() * packet_size();
  saw_fold_ = false;
}

const double* DampedNewton::run(const Tape& tape, const Vector& y, const Vector& r) {
  check_interrupt();
  const bool inside = (y.array() >= low_.array() && y.array() <= high_.array()).all();
  lane_of(frame_[Row{Input::state, 0}], dim_, packet_size()) = y * (inside ? 1 : kNaN);
  lane_of(frame_[Row{Input::work, 0}], dim_, packet_size()) = r;
  tape.run(frame_, scratch_, scratch_ + tape.program().outputs.size() * packet_size());
  return scratch_;
}

const DampedNewton::Vector& DampedNewton::residual(const Vector& y, const Vector& r) {
  return trial_value_ = lane_of(run(tapes_->residual, y, r), dim_, packet_size());
}

void DampedNewton::linearise(const Vector& y, const Vector& r, bool whole) {
  const double* const outputs = run(tapes_->linearisation, y, r);
  value_ = lane_of(outputs, dim_, packet_size());
  matrix_.read(outputs + dim_ * packet_size(), packet_size());
  if (whole) matrix_.differentiate_calls();
  trial_ = kTolerance * y.cwiseAbs();
  tolerance_ = (trial_ + kTolerance * r.cwiseAbs()).array() + kToleranceFloor;
  matrix_.add_product(trial_, tolerance_);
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
  bool renew = was_plain_ = true;
  for (int steps = 0;; steps += renew) {
    linearise(y, r, renew);
    const double before = excess(value_);
    if (before == kInfinity || (before > 0 && steps == max_steps)) return false;
    if (renew) {
      if (steps % kPatience == 0 && before > std::exchange(milestone, before) / 2) return false;
      saw_fold_ |= !matrix_.factorise(false);
    }
    matrix_.solve(value_, step_);
    trial_ = y - step_;
    if (before == 0) {
      // A last step takes the residual from the tolerance down to rounding.
      if ((step_.array().abs() <= 1e-6 * y.array().abs()).all() && excess(residual(trial_, r)) == 0)
        y = trial_;
      return true;
    }
    double after = step_.allFinite() ? excess(residual(trial_, r)) : kInfinity;
    const bool was_renewed =
        std::exchange(renew, !(matrix_.is_dear() && after <= kGoodGain * before));
    if (renew && !was_renewed) continue;
    // Next to a cusp the root can be any number of orders of magnitude nearer than the step.
    for (double fraction = 1; !(after <= (1 - fraction / 4) * before);) {
      was_plain_ = false;
      fraction *= fraction > 1e-3 ? 0.5 : std::sqrt(fraction);
      trial_ = y - fraction * step_;
      if (trial_ == y || !step_.allFinite()) return false;
      after = excess(residual(trial_, r));
    }
    y = trial_;
  }
}

void DampedNewton::relax(Vector& y, const Vector& r, int steps) {
  for (; steps > 0; --steps) {
    linearise(y, r);
    if (!value_.allFinite() || !matrix_.factorise(true)) return;
    matrix_.solve(value_, step_);
    y -= step_;
  }
}

// Where a factorisation is costly, plain Newton vouches for its root as it does on the fast route.
bool DampedNewton::on_right_branch(const Vector& y, const Vector& r) {
  if (was_plain_ && !saw_fold_ && matrix_.is_dear()) return true;
  linearise(y, r);
  const bool right = matrix_.factorise(false) && !matrix_.has_reversed_direction();
  saw_fold_ |= !right;
  return right;
}

}  // namespace levysde
