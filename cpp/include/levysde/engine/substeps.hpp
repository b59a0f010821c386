// Takes a block through one grid step of the adaptive scheme. Each round is an attempt by every
// lane that has not arrived, and these move to a narrower block as they thin out.
#pragma once

#include "levysde/engine/brownian_tree.hpp"
#include "levysde/solver/substep.hpp"

namespace levysde {

class Substeps {
 public:
  // Runs the level's substep, or its jump, on a frame of this block.
  using Take = std::function<void(Block&, const Frame&, bool jump)>;

  Substeps(const Problem& problem, const Plan& plan, std::size_t stride);

  // `frame` is that of the level's whole step, which ends at this point of the finest grid.
  void advance(Block& block, const Frame& frame, std::size_t level, std::uint64_t reached,
               const Take& take);

 private:
  void cross(Block& block, const Frame& frame, std::size_t level, double offset, const Take& take);
  Frame narrowed(Block& block, const Frame& frame, std::size_t level, std::size_t count);
  void put_back(Block& block, const Frame& frame, const Frame& narrow);
  std::size_t list_unfinished(const Frame& frame);
  std::size_t keep_earliest(const Frame& frame, std::size_t count);

  const Plan& plan_;
  const std::size_t stride_;
  BrownianTree tree_;
  std::vector<Row> moving_;  // the rows that go with a lane, and come back changed
  Block narrow_;
  Aligned<double> own_rows_[2];  // the substep's rows and dB, for the block and the narrow one
  Aligned<double> second_half_, uniforms_;
  std::vector<std::uint32_t> lanes_, origins_;
};

}  // namespace levysde
