// The safeguarded search for a system: damped Newton, then continuation in the right-hand side.
#include <cmath>

#include "levysde/lanes.hpp"
#include "levysde/solver/damped_newton.hpp"
#include "levysde/solver/safe_solver.hpp"

namespace levysde {
namespace {

constexpr int kDirectSteps = 30;
constexpr int kStageSteps = 12;
constexpr int kLastSteps = 3000;  // halving each step crosses all doubles
constexpr int kRelaxSteps = 60;
constexpr int kMaxStages = 4000;
constexpr double kShortestStage = 1e-4;  // in binary orders of magnitude; shorter means a fold

class ContinuationSearch final : public SafeSolver {
 public:
  using Vector = DampedNewton::Vector;

  ContinuationSearch(const ImplicitEquation& equation, TimeColumns& columns)
      : newton_(equation, columns), dim_(equation.dim()) {
    r_ = old_ = y_ = base_ = base_r_ = stage_r_ = trial_ = slope_ = Vector::Zero(dim_);
  }

  std::unique_ptr<SafeSolver> clone(std::size_t) const override {
    return std::make_unique<ContinuationSearch>(*this);
  }

  void solve(const Frame& frame, Verdict* verdicts, std::size_t count, double* scratch) override {
    for (Verdict* verdict = verdicts; verdict != verdicts + count; ++verdict) {
      r_ = lane_of(frame[Input::work] + verdict->lane, dim_, frame.stride);
      old_ = lane_of(frame[Input::previous] + verdict->lane, dim_, frame.stride);
      newton_.start(frame, verdict->lane, scratch);
      verdict->status = search();
      verdict->several_roots = newton_.saw_fold();
      lane_of(frame[Row{Input::state, 0}] + verdict->lane, dim_, frame.stride) = y_;
    }
  }

  Needs needs() const override { return newton_.needs(); }

 private:
  Status search() {
    const bool inside =
        (r_.array() >= newton_.low().array() && r_.array() <= newton_.high().array()).all();
    y_ = inside ? r_ : old_;
    if (newton_.converge(y_, r_, kDirectSteps) && (newton_.on_right_branch(y_, r_) || y_ == r_))
      return Status::ok;
    if (!choose_base()) return Status::undefined;
    if (continue_from_base() && newton_.on_right_branch(y_, r_)) return Status::ok;
    y_ = inside ? r_ : old_;
    newton_.relax(y_, r_, kRelaxSteps);
    if (newton_.converge(y_, r_, kLastSteps) && newton_.on_right_branch(y_, r_)) return Status::ok;
    return inside ? Status::no_root : Status::left_domain;
  }

  // Any point solves the equation for its own right-hand side. Takes the one where that is least.
  bool choose_base() {
    double least = kInfinity;
    stage_r_.setZero();
    for (int candidate = 0; candidate < 3; ++candidate) {
      trial_ = old_;
      if (candidate < 2)
        trial_ = newton_.low().cwiseMax(static_cast<double>(candidate)).cwiseMin(newton_.high());
      const Vector& value = newton_.residual(trial_, stage_r_);
      if (!value.allFinite() || value.cwiseAbs().maxCoeff() >= least) continue;
      least = value.cwiseAbs().maxCoeff();
      base_ = trial_;
      base_r_ = value;
    }
    return least < kInfinity;
  }

  // Solves for the right-hand side 2^level of the way from the base's to r.
  bool solve_stage(double level) {
    const double share = std::exp2(level);
    stage_r_ = (1 - share) * base_r_ + share * r_;
    return newton_.converge(trial_, stage_r_, kStageSteps);
  }

  bool continue_from_base() {
    double level = 0;
    for (trial_ = base_; !solve_stage(level); trial_ = base_) {
      if (level <= -1070) return false;
      level = std::max(2 * level - 4, -1070.0);
    }
    y_ = trial_;
    slope_.setZero();
    double length = 2;
    for (int stage = 0; level < 0; ++stage) {
      if (stage == kMaxStages || length < kShortestStage) return false;
      length = std::min(length, -level);
      // Far out a root is a power of r, so extrapolating its logarithm allows very long stages.
      for (std::size_t i = 0; i < dim_; ++i) trial_[i] = y_[i] * std::exp2(length * slope_[i]);
      if (!solve_stage(level + length)) {
        length /= 4;
        if (length < 1) slope_.setZero();
        continue;
      }
      for (std::size_t i = 0; i < dim_; ++i) {
        const double slope = std::log2(trial_[i] / y_[i]) / length;
        slope_[i] = std::abs(slope) <= 16 ? slope : 0;
      }
      y_ = trial_;
      level += length;
      length *= 2;
    }
    return true;
  }

  DampedNewton newton_;
  std::size_t dim_;
  Vector r_, old_, y_, base_, base_r_, stage_r_, trial_, slope_;
};

}  // namespace

std::unique_ptr<SafeSolver> continuation_search(const ImplicitEquation& equation,
                                                TimeColumns& columns) {
  return std::make_unique<ContinuationSearch>(equation, columns);
}

}  // namespace levysde
