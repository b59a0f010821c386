#include "levysde/engine/observer.hpp"

namespace levysde {
namespace {

constexpr std::size_t kLargestGroup = 128;

}  // namespace

void Moments::start(std::size_t n_paths, std::size_t block_width) {
  group_ = std::min(block_width, kLargestGroup);
  n_groups_ = (n_paths + group_ - 1) / group_;
  values_.assign(n_groups_ * schedule().size() * readout().size() * 3, 0.0);
}

void Moments::observe(Block& block, std::size_t slot, const double* values) {
  for (std::size_t first = 0; first < block.count; first += group_) {
    const std::size_t lanes = std::min(group_, block.count - first);
    const double* states = block.row(0) + first;
    double* out =
        &values_[(block.index(first) / group_ * schedule().size() + slot) * readout().size() * 3];
    for (std::size_t k = 0; k < readout().size(); ++k) {
      const auto sums = kernels().moments(values + k * block.stride + first, states, lanes);
      out = std::copy(sums.begin(), sums.end(), out);
    }
  }
}

}  // namespace levysde
