// Newton's method for y - h f(y) = r on a long chain or ring, from evaluations of f alone.
//
// The components form a ring of small blocks, each of which moves itself and its two neighbours.
// So three or four evaluations for each place in a block give the Jacobian, and cyclic reduction
// solves with it. Unlike a sweep along the chain, it never waits for the last division.
#pragma once

#include <cstdint>
#include <functional>
#include <vector>

namespace levysde {

class ChainNewton {
 public:
  static constexpr std::size_t kWidestBlock = 4, kFewestBlocks = 8;
  using Drift = std::function<void()>;  // puts f(y) in its array

  // `places` lists the components, block after block, with -1 where a block is short of `width`.
  ChainNewton(double* y, const double* r, double* f, std::size_t dim,
              std::vector<std::int32_t> places, std::size_t width);

  std::size_t dim() const { return work_.size(); }

  // Plain Newton from r. It gives up at the first step that fails to halve the residual, and at a
  // fold. A component counts as at least `floor`, and is nudged by `nudge` (|y| + `usual`).
  bool converge(const Drift& drift, double h, double nudge, double usual, double floor);

  // Factorises 1 - h Df at y, where f must be its value. Returns whether a pivot is not positive.
  bool factorise(const Drift& drift, double h, const double* nudges);
  void solve(double* vector);

 private:
  template <int Width>
  struct Ring;
  template <class Work>
  auto with_ring(Work work);
  double measure(double h, double floor);

  double* y_;
  const double* r_;
  double* f_;
  std::vector<std::int32_t> places_;
  std::size_t width_;
  // `work_` holds the nudges while the matrix is found, and then the residual.
  std::vector<double> rows_, ordered_, work_, base_f_, slack_;
};

}  // namespace levysde
