// Random bits for each address, and uniforms from them.
#include <algorithm>

#include "parts.hpp"
#include "philox.hpp"

namespace levysde {
namespace {

using Shared = std::uint64_t;
constexpr std::size_t kTogether = kLanes == 8 ? 4 : 3;  // packets whose words fit in the registers

// For a path or a packet of them. Any pairs ahead land in the high half of word 2.
template <class Path>
Counter<Path, Path, Path, Shared> counter_for(const Stream& stream, Path path, std::uint64_t pair,
                                              std::uint32_t draw) {
  const bool counts_columns = stream.column == kColumnsInLanes;
  const Path own_pair = (counts_columns ? Path{} : path / kMaxPaths) + pair;
  const Path column = counts_columns ? path / kMaxPaths : Path{} + stream.column;
  return {path, own_pair, (path >> 32) << 24 | (own_pair >> 32) << 18 | column << 6 | stream.term,
          static_cast<std::uint32_t>(stream.purpose) << 30 | stream.ensemble << 24 | draw};
}

// Takes N packets at a time, and does the last one again where some are missing. Inlined, the loops
// would take registers from each other.
template <std::size_t N, class CounterOf>
[[gnu::noinline]] void fill(std::uint64_t key, CounterOf counter_of, const std::uint64_t* paths,
                            std::size_t end, std::uint64_t* even, std::uint64_t* odd) {
  for (std::size_t i = 0; i < end; i += N * kLanes) {
    const auto at = [&](std::size_t k) { return std::min(i + k * kLanes, end - kLanes); };
    std::array<decltype(counter_of(Bits{})), N> counters;
#pragma GCC unroll 8
    for (std::size_t k = 0; k < N; ++k) counters[k] = counter_of(load(paths + at(k)));
    const auto words = Philox<Bits>(key)(counters);
#pragma GCC unroll 8
    for (std::size_t k = 0; k < N; ++k)
      store(even + at(k), words[k][0]), store(odd + at(k), words[k][1]);
  }
}

std::uint64_t bits_set_in_any(const std::uint64_t* paths, std::size_t count) {
  Bits any{};
  for (std::size_t i = 0; i < count; i += kLanes) any |= load(paths + i);
  std::uint64_t all = 0;
  for (std::size_t lane = 0; lane < kLanes; ++lane) all |= any[lane];
  return all;
}

void fill_bits(const Stream& stream, const std::uint64_t* paths, std::size_t count,
               std::uint64_t pair, std::uint32_t draw, std::uint64_t* even, std::uint64_t* odd) {
  const Counter<Shared> base = counter_for(stream, Shared{0}, pair, draw);
  const auto across_paths = [=](Bits path) {
    return Counter<Bits, Shared, Shared, Shared>{path, base.b, base.c, base.d};
  };
  const auto along_time = [=](Bits path) {
    return Counter<Bits, Bits, Shared, Shared>{path, path / kMaxPaths + base.b, base.c, base.d};
  };
  const auto general = [=](Bits path) { return counter_for(stream, path, pair, draw); };
  const auto along_columns = [=](Bits path) {
    return Counter<Bits, Shared, Bits, Shared>{
        path, base.b, (path >> 32) << 24 | path / kMaxPaths << 6 | base.c, base.d};
  };

  const std::size_t end = whole_packets(count);
  if (stream.column == kColumnsInLanes)
    return fill<kTogether>(stream.key, along_columns, paths, end, even, odd);
  if (end >= kTogether * kLanes) {
    const std::uint64_t widest = bits_set_in_any(paths, count);
    if (widest >> 32 == 0) return fill<kTogether>(stream.key, across_paths, paths, end, even, odd);
    if ((counter_for(stream, widest, pair, draw).c ^ base.c) << 32 == 0)
      return fill<kTogether>(stream.key, along_time, paths, end, even, odd);
  }
  fill<2>(stream.key, general, paths, end, even, odd);
}

std::array<std::uint64_t, 2> bits_of_path(const Stream& stream, std::uint64_t path,
                                          std::uint64_t pair, std::uint32_t draw) {
  return Philox<Shared>(stream.key)(std::array{counter_for(stream, path, pair, draw)})[0];
}

void uniforms(const std::uint64_t* bits, std::size_t count, double* out) {
  for (std::size_t i = 0; i < count; i += kLanes)
    store(out + i, uniform_from<Pack>(load(bits + i)));
}

void spare_uniforms(const std::uint64_t* words, std::size_t count, double* out) {
  for (std::size_t i = 0; i < count; i += kLanes) {
    const Bits bits = load(words + i);
    store(out + i, uniform_from<Pack>(bits >> 7 << 39 | (bits & 63) << 33 | bits >> 32 << 1));
  }
}

}  // namespace

void add_random_bits(Kernels& table) {
  table.random_bits = fill_bits;
  table.bits_of_path = bits_of_path;
  table.uniforms = uniforms;
  table.spare_uniforms = spare_uniforms;
}

}  // namespace levysde
