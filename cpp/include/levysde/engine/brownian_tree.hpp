// The Brownian path inside a grid step, by halving. Each midpoint has its own random number, so
// every tolerance meets the same path. So does a coarse level, as far as halving reaches the points
// of the finest grid.
#pragma once

#include "levysde/engine/plan.hpp"
#include "levysde/noise/quantile_table.hpp"

namespace levysde {

class BrownianTree {
 public:
  // A part of time, counted in halves of the finest step.
  struct Stretch {
    std::uint64_t first, length;
  };

  BrownianTree(const Problem& problem, const Plan& plan, std::size_t stride);

  // Each lane of the block is at the whole stretch.
  void start(const Block& block, Stretch stretch);
  // Leaves the increments of its first half in `dB`, and puts those of the second in `rest`.
  void halve(double* dB, double* rest);
  // Moves dB on to the substeps that these lanes of the frame now name. `origins`, unless null,
  // gives each lane's place in the block.
  void follow(const Frame& frame, const std::uint32_t* lanes, std::size_t count,
              const std::uint32_t* origins);
  // Fills the frame's uniforms for its substeps.
  void draw_uniforms(const Frame& frame, const std::uint32_t* origins);

 private:
  struct Place {
    double position;
    int depth;
  };
  struct Split {
    std::uint32_t lane, origin;
    int depth;        // of the part that is split
    double from, to;  // its first half, in the stretch's units
  };

  std::uint64_t site(std::uint32_t origin, double point) const;
  void request(double* dB, std::uint32_t lane, std::uint32_t origin, double position, int depth);
  void serve(double* dB);
  void add_finest_increments();
  double* pending(int depth) {
    return &pending_[static_cast<std::size_t>(depth) * columns_ * stride_];
  }

  const Problem& problem_;
  const std::size_t stride_, columns_, n_uniforms_;
  const TableSource normal_;
  const SourcePtr uniform_;
  const Block* block_ = nullptr;
  Stretch stretch_{};
  bool is_placed_ = false;
  std::vector<Place> places_;
  std::vector<double> pending_;  // by depth, the increments of the second halves still to come
  std::vector<double> roots_;    // by depth, the square root of a part's share of the stretch
  double deviation_ = 0;         // of the stretch's midpoint, given its ends
  std::array<Split, kMaxRequest> splits_;
  std::size_t n_splits_ = 0;
  Aligned<std::uint64_t> sites_;
  Aligned<double> draws_, finest_;
};

}  // namespace levysde
