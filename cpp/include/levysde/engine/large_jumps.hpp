// Lévy increments whose large jumps come far more often than they should, with the factor that
// makes up for it. Under heavy tails one such jump is the escape, and no splitting brings it
// nearer.
#pragma once

#include <random>

#include "levysde/engine/increments.hpp"

namespace levysde {

// The jumps of one sign in one column, or those of a rotation-invariant law in several.
struct JumpTail {
  std::size_t column, dim;
  double sign;    // 0 for several columns
  double centre;  // of an increment
  double least;   // distance from the centre that is beyond the bulk of the increments
  // sizes[k] is the length that a jump exceeds in a step with the chance exp(-(k + 1/2) spacing).
  std::vector<double> sizes;
  double spacing;
  bool whole;  // the sizes are those of whole increments, and not of single jumps

  double chance(std::size_t k) const;
  // Gives an increment a jump of this length. The seed picks its direction.
  void add(double size, std::uint32_t seed, double* increment, std::size_t stride) const;
};

// The part of a tail that is forced.
struct CutTail {
  const JumpTail* tail;
  std::size_t first;  // of its sizes beyond the threshold
  double threshold;

  bool is_passed(const double* increment, std::size_t stride) const {
    const double* const column = increment + tail->column * stride;
    if (tail->sign != 0) return tail->sign * (*column - tail->centre) > threshold;
    double square = 0;
    for (std::size_t j = 0; j < tail->dim; ++j) square += column[j * stride] * column[j * stride];
    return square > threshold * threshold;
  }
};

// For this share of the increments to be forced.
std::vector<CutTail> cut_tails(const std::vector<JumpTail>& tails, double share);

// An increment beyond a threshold gets the factor 0. In its stead, a share of all increments get a
// jump beyond that threshold added, whose chance is log-uniform. The last column is the factor.
// Unlike other sources it has a state, so it serves one run on one thread.
class LargeJumps final : public Source {
 public:
  LargeJumps(std::vector<SourcePtr> sources, std::vector<JumpTail> tails, std::uint64_t seed);

  void set_share(double share);
  std::size_t dim() const override { return plain_.columns() + 1; }
  std::size_t scratch_size() const override { return plain_.scratch_size(); }
  void draw(const Request& request) const override;

 private:
  void force(double* increment, std::size_t stride) const;
  double uniform() const { return to_uniform(bits_()); }

  Increments plain_;
  std::vector<JumpTail> tails_;
  std::vector<CutTail> forced_;
  double share_ = 0;
  mutable std::mt19937_64 bits_;
};

}  // namespace levysde
