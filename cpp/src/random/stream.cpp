#include "levysde/random/stream.hpp"

#include <stdexcept>

#include "levysde/kernels.hpp"

namespace levysde {

void random_bits(const Stream& stream, const std::uint64_t* paths, std::size_t count,
                 std::uint64_t pair, std::uint32_t draw, std::uint64_t* even, std::uint64_t* odd) {
  kernels().random_bits(stream, paths, count, pair, draw, even, odd);
}

std::uint64_t BitSequence::next() {
  if (used_ == kMaxDraws) throw std::length_error("a sampler needs too many draws for one step");
  const std::uint32_t index = used_++;
  if (index % 2 == 1) return spare_;
  const auto draw = static_cast<std::uint32_t>(kMaxDraws + index + step_ % 2);
  const auto [first, second] = kernels().bits_of_path(stream_, path_, step_ / 2, draw);
  spare_ = second;
  return first;
}

}  // namespace levysde
