// Newton's method for y - h f(y) = r on a long chain or ring, from evaluations of f alone.
//
// The components form a ring of small blocks, each of which moves itself and its two neighbours.
// So three or four evaluations for each place in a block give the Jacobian, and cyclic reduction
// solves with it.
#pragma once

#include <Eigen/Core>
#include <functional>

#include "levysde/lanes.hpp"
#include "levysde/solver/ring.hpp"

namespace levysde {

class ChainNewton {
 public:
  using Drift = std::function<void()>;  // puts f(y) in its array

  ChainNewton(double* y, const double* r, double* f, std::size_t dim, RingLayout layout);
  ChainNewton(ChainNewton&&) = default;  // a copy would point into the original

  std::size_t dim() const { return slack_.size(); }

  // Notes whether the links between blocks are the same at y and at another state.
  void learn_links(const Drift& drift);

  // Plain Newton from r. It gives up at the first step that fails to halve the residual, and at a
  // fold. A component counts as at least `floor`, and is nudged by `nudge` (|y| + `usual`).
  bool converge(const Drift& drift, double h, double nudge, double usual, double floor);

  // Factorises 1 - h Df at y, where f must be its value. Returns whether a pivot is not positive.
  bool factorise(const Drift& drift, double h, const double* nudges);
  void solve(double* vector);

 private:
  template <std::size_t Width>
  void find_columns(const Drift& drift, double h, std::size_t colour, std::size_t k);
  void differentiate(const Drift& drift, double h);
  void differentiate_own(const Drift& drift, double h, double nudge);
  Eigen::Map<Eigen::ArrayXd> whole(double* values) const { return {values, slack_.size()}; }

  double* y_;
  const double* r_;
  double* f_;
  RingLayout layout_;
  Eigen::ArrayXd base_f_, slack_;
  Eigen::ArrayXXd links_;  // for h = 1, if they are fixed: the left planes, and then the right
  Aligned<double> memory_;
  RingPlanes ring_;
  double* work_;  // the nudges while the matrix is found, and then the residual
};

}  // namespace levysde
