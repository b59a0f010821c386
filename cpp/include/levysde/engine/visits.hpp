// Some of the places that a run has been to, where its functions can be checked afterwards: a fair
// sample, and the extremes of the first rows.
#pragma once

#include <mutex>
#include <vector>

#include "levysde/engine/block.hpp"

namespace levysde {

class Visits {
 public:
  // A block has the state in its first rows, and the carried ones from `carried_row` on.
  void reset(std::size_t dim, std::size_t carried_row, std::size_t n_carried);
  // Returns how many steps the calling thread should take before it lets this look again.
  std::int64_t look(Block& block, std::uint64_t step);
  // Returns the places since the last call, each as its step and then its rows.
  std::vector<double> take();
  std::size_t width() const { return 1 + rows_.size(); }

 private:
  void keep(std::size_t slot, Block& block, std::size_t lane, std::uint64_t step);

  std::mutex mutex_;
  std::vector<std::size_t> rows_;
  std::size_t n_sampled_ = 0, n_ranged_ = 0;  // slots for the sample; rows with two for extremes
  std::uint64_t looks_ = 0, offered_ = 0;     // in all, and since the last `take`
  std::vector<double> places_;                // NaN in an empty slot
};

}  // namespace levysde
