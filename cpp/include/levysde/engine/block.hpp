// The resumable state of a few paths that advance together.
#pragma once

#include "levysde/lanes.hpp"

namespace levysde {

// The most lanes that machine code advances together. A wide block has room for whole chunks.
inline std::size_t chunk_size() { return 4 * packet_size(); }

struct Block {
  std::size_t count = 0;         // lanes in use
  std::size_t live = 0;          // of those, the ones that have neither failed nor stopped
  std::size_t stride = 0;        // between rows
  std::uint64_t first_path = 0;  // of the whole run
  Aligned<std::uint64_t> paths;
  Aligned<double> rows;         // the states first; they are NaN in a lane that isn't live
  Aligned<double> next_noise;   // drawn with the step before, by a block that takes single steps
  std::uint64_t next_step = 0;  // whose noise that is, if it is odd

  double* row(std::size_t index) { return rows.data() + index * stride; }
  bool is_live(std::size_t lane) const { return rows[lane] == rows[lane]; }
  // The lane's place in the run's own arrays.
  std::size_t index(std::size_t lane) const { return paths[lane] - first_path; }

  void retire(std::size_t lane) {
    for (std::size_t at = lane; at < rows.size(); at += stride) rows[at] = kNaN;
    --live;
  }
};

// Moves live lanes from the last blocks into the gaps of the first, and drops the blocks emptied.
void compact(std::vector<Block>& blocks);

}  // namespace levysde
