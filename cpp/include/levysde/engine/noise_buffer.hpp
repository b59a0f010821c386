// The noise of one block, drawn ahead: rows of dB, dL and uniforms.
#pragma once

#include "levysde/engine/plan.hpp"

namespace levysde {

// The generator gives two steps at a time. Few paths leave room in a row for later pairs of steps,
// which keeps the generator's lanes full.
class NoiseBuffer {
 public:
  NoiseBuffer(const Problem& problem, const Plan& plan, std::size_t block_stride);

  // Draws for `step` and as many later ones before `last` as fit.
  void draw(Block& block, std::uint64_t step, std::uint64_t last);
  std::uint64_t first() const { return first_; }  // even
  std::uint64_t end() const { return end_; }

  // The rows of step first() + k start at data() + k % 2 * half() + k / 2 * block.count.
  const double* data() const { return values_.data(); }
  std::size_t half() const { return n_rows_ * stride_; }
  std::size_t stride() const { return stride_; }

  // One step's rows, as far apart as the block's.
  const double* rows(const Block& block, std::uint64_t step);
  const double* zeros();

 private:
  const Problem& problem_;
  bool single_steps_;
  Increments uniform_;           // the first, which has a stream of its own
  Increments::SpareRows spare_;  // the others, which come with the Brownian draws
  std::size_t n_rows_;
  std::size_t stride_;
  std::uint64_t first_ = 0, end_ = 0;
  Aligned<double> values_;
  Aligned<double> one_step_;
  Aligned<double> scratch_;
  Aligned<std::uint64_t> sites_;                 // the lanes of a draw that runs along time
  std::uint64_t n_sited_ = 0, pairs_sited_ = 0;  // the paths and pairs in them, which seldom change
};

}  // namespace levysde
