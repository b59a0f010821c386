// The noise of a particle filter.
#pragma once

#include "levysde/engine/large_jumps.hpp"

namespace levysde {

// Normal draws in single precision, out to 6.6 standard deviations. They cost a third of the
// table's, and no number of particles can tell the two apart.
SourcePtr quick_normal_source(double standard_deviation);

// A share of the particles is to take a large jump. Half of those are about as long as `size`, in
// this column, unless that is NaN.
struct Aim {
  double share, column, size;
};

// Lévy increments, in which chosen particles take a large jump during some steps, and have their
// weights corrected for that. A particle that takes one by chance, before any that it is given,
// gets no weight: so each path is counted once, by its first large jump.
class AimedJumps final : public Source {
 public:
  struct Jump {
    std::uint64_t place;  // the step times the number of tails, plus the tail
    double column, size;
    std::uint32_t seed;
  };

  // Particle i is any path whose number leaves the remainder i.
  AimedJumps(std::vector<SourcePtr> sources, std::vector<JumpTail> tails, std::size_t n_particles);

  // Deals out the jumps for these steps. `log_weights` must last until they have been taken.
  void aim(const Aim& aim, std::uint64_t first_step, std::uint64_t n_steps, double* log_weights,
           std::mt19937_64& bits);
  // Of the last steps aimed at. The size is NaN for a particle that got none.
  const std::vector<Jump>& jumps() const { return jumps_; }

  std::size_t dim() const override { return plain_.columns(); }
  std::size_t scratch_size() const override { return plain_.scratch_size(); }
  void draw(const Request& request) const override;

 private:
  Increments plain_;
  std::vector<JumpTail> tails_;
  std::vector<CutTail> cuts_;
  std::vector<Jump> jumps_;
  std::uint64_t first_step_ = 0, end_step_ = 0;
  double* log_weights_ = nullptr;
};

}  // namespace levysde
