#include "levysde/engine/increments.hpp"

#include <algorithm>

#include "levysde/lanes.hpp"
#include "levysde/noise/quantile_table.hpp"

namespace levysde {
namespace {

class UniformSource final : public Source {
 public:
  void draw(const Request& request) const override {
    alignas(kPacketAlignment) std::uint64_t even[kMaxRequest], odd[kMaxRequest];
    random_bits(request.stream, request.paths, request.count, request.pair, 0, even, odd);
    kernels().uniforms(even, request.count, request.even);
    kernels().uniforms(odd, request.count, request.odd);
  }
};

// The uniforms go some rows below the draws of the table, which may be null.
void draw_with_uniforms(const Source* table, const Request& request, std::size_t rows_below) {
  alignas(64) PairBits bits;
  random_bits(request.stream, request.paths, request.count, request.pair, 0, bits[0], bits[1]);
  if (table) dynamic_cast<const TableSource&>(*table).draw(request, bits);
  for (const int odd : {0, 1}) {
    double* const out = (odd ? request.odd : request.even) + rows_below * request.stride;
    kernels().spare_uniforms(bits[odd], request.count, out);
  }
}

}  // namespace

SourcePtr uniform_source() { return std::make_shared<UniformSource>(); }

Increments::Increments(std::vector<SourcePtr> sources) : sources_(std::move(sources)) {
  for (const SourcePtr& source : sources_) columns_ += source->dim();
}

std::size_t Increments::scratch_size() const {
  std::size_t largest = 0;
  for (const SourcePtr& source : sources_) largest = std::max(largest, source->scratch_size());
  return largest;
}

void Increments::fill(Request request, std::uint64_t first_path, SpareRows spare) const {
  for (std::size_t k = 0; k < std::max(sources_.size(), spare.count); ++k) {
    const Source* const source = k < sources_.size() ? sources_[k].get() : nullptr;
    for (std::size_t first = 0; first < request.count; first += kMaxRequest) {
      const std::size_t at = request.stream.column * request.stride + first;
      const Request part{
          request.stream, request.paths + first, std::min(kMaxRequest, request.count - first),
          request.pair,   request.even + at,     request.odd + at,
          request.stride, request.scratch};
      k < spare.count ? draw_with_uniforms(source, part, spare.first) : source->draw(part);
    }
    request.stream.column += source ? static_cast<std::uint32_t>(source->dim()) : 1;
  }
  for (std::size_t lane = 0; given_.data && lane < request.count; ++lane) {
    const std::uint64_t path = request.paths[lane] % kMaxPaths - first_path;
    const std::uint64_t step = 2 * (request.pair + request.paths[lane] / kMaxPaths);
    for (std::size_t column = 0, at = lane; column < columns_; ++column, at += request.stride) {
      request.even[at] = given_(path, step, column);
      if (step + 1 < given_.shape[1]) request.odd[at] = given_(path, step + 1, column);
    }
  }
}

}  // namespace levysde
