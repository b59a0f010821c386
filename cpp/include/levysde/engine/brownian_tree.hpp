// The Brownian path inside a grid step, by halving. Each midpoint has its own random number, so
// every tolerance meets the same path. So does a coarse level, as far as halving reaches the points
// of the finest grid.
#pragma once

#include "levysde/engine/plan.hpp"
#include "levysde/noise/quantile_table.hpp"

namespace levysde {

class BrownianTree {
 public:
  BrownianTree(const Problem& problem, const Plan& plan, std::size_t stride);

  // Each lane of the block is at the whole of a stretch, counted in halves of the finest step.
  void start(const Block& block, std::uint64_t first, std::uint64_t length);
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
    double position;  // where the part begins
    std::uint32_t lane, origin;
    int depth, goal;
  };

  std::uint64_t site(std::uint32_t origin, double point) const;
  double midpoint(const Split& part) const;
  void descend(double* dB, std::size_t count, int deepest);
  void split(double* dB, const Split* parts, std::size_t count);
  void add_finest_increments(const Split* parts, std::size_t n_parts);

  const Problem& problem_;
  const std::size_t stride_, columns_, n_uniforms_;
  const TableSource normal_;
  const SourcePtr uniform_;
  const Block* block_ = nullptr;
  std::uint64_t first_ = 0;
  double length_ = 0;
  bool is_placed_ = false;
  std::vector<Place> places_;
  std::vector<double> pending_;  // by depth, the increments of the second halves still to come
  std::vector<double> roots_;    // by depth, the square root of a part's share of the stretch
  double deviation_ = 0;         // of the stretch's midpoint, given its ends
  std::vector<Split> splits_;
  Aligned<std::uint64_t> sites_;
  Aligned<double> draws_, finest_;
};

}  // namespace levysde
