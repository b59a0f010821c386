#include "levysde/engine/block.hpp"

namespace levysde {
namespace {

void trim(std::vector<Block>& blocks) {
  while (!blocks.empty() && blocks.back().live == 0) blocks.pop_back();
  if (blocks.empty()) return;
  while (!blocks.back().is_live(blocks.back().count - 1)) --blocks.back().count;
}

}  // namespace

void compact(std::vector<Block>& blocks) {
  trim(blocks);
  for (std::size_t k = 0; k < blocks.size(); ++k) {
    for (std::size_t lane = 0; k < blocks.size() && blocks[k].live < blocks[k].count; ++lane) {
      Block &to = blocks[k], &from = blocks.back();
      if (to.is_live(lane)) continue;
      const std::size_t last = from.count - 1;
      for (std::size_t at = 0; at < to.rows.size(); at += to.stride)
        to.rows[at + lane] = from.rows[at + last];
      to.paths[lane] = from.paths[last];
      to.next_step = 0;
      ++to.live;
      from.retire(last);
      trim(blocks);
    }
  }
}

}  // namespace levysde
