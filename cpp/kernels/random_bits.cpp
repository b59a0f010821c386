// Random bits for each address, and uniforms from them.
#include <algorithm>

#include "parts.hpp"
#include "philox.hpp"

namespace levysde {
namespace {

// Words 1 and 2 of the counter, in the low halves. Any pairs ahead land in the high half of word 2.
template <class Path>
std::array<Path, 2> middle_words(const Stream& stream, Path path, std::uint64_t pair) {
  if (stream.column == kColumnsInLanes) {
    const Path where = path / kMaxPaths << 6 | stream.term;
    return {Path{} + pair, (path >> 32) << 24 | (pair >> 32) << 18 | where};
  }
  const Path own_pair = path / kMaxPaths + pair;
  const std::uint64_t where = stream.column << 6 | stream.term;
  return {own_pair, (path >> 32) << 24 | (own_pair >> 32) << 18 | where};
}

Counter<std::uint32_t> counter_for(const Stream& stream, std::uint64_t path, std::uint64_t pair,
                                   std::uint32_t draw) {
  const auto [b, c] = middle_words(stream, path, pair);
  return {static_cast<std::uint32_t>(path), static_cast<std::uint32_t>(b),
          static_cast<std::uint32_t>(c),
          static_cast<std::uint32_t>(stream.purpose) << 30 | stream.ensemble << 24 | draw};
}

Words low_halves(Bits p, Bits q) { return shuffled<0, 2, 4, 6>(p, q); }

// Takes 2 N packets at a time from `i` on, and returns where it stopped. The last may be missing,
// if `Ragged`: the one before it is then done twice.
template <std::size_t N, bool Ragged, class CounterOf>
[[gnu::always_inline]] inline std::size_t fill(std::uint64_t key, CounterOf counter_of,
                                               const std::uint64_t* paths, std::size_t i,
                                               std::size_t end, std::uint64_t* even,
                                               std::uint64_t* odd) {
  const Philox<Words> philox(key);
  for (; Ragged ? i < end : i + 2 * N * kLanes <= end; i += 2 * N * kLanes) {
    const auto at = [&](std::size_t k) {
      return Ragged ? std::min(i + k * kLanes, end - kLanes) : i + k * kLanes;
    };
    std::array<decltype(counter_of(Bits{}, Bits{})), N> counters;
#pragma GCC unroll 8
    for (std::size_t k = 0; k < N; ++k)
      counters[k] = counter_of(load(paths + at(2 * k)), load(paths + at(2 * k + 1)));
    const auto words = philox(counters);
#pragma GCC unroll 8
    for (std::size_t k = 0; k < N; ++k) {
      const auto [a, b, c, d] = words[k];
      store(even + at(2 * k), bit_cast<Bits>(shuffled<0, 4, 1, 5>(b, a)));
      store(even + at(2 * k + 1), bit_cast<Bits>(shuffled<2, 6, 3, 7>(b, a)));
      store(odd + at(2 * k),
            bit_cast<Bits>(shuffled<0, 5, 2, 7>(bit_cast<Bits>(d), bit_cast<Bits>(c) << 32)));
      store(odd + at(2 * k + 1),
            bit_cast<Bits>(shuffled<0, 5, 2, 7>(bit_cast<Bits>(d) >> 32, bit_cast<Bits>(c))));
    }
  }
  return i;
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
  using Shared = std::uint32_t;
  constexpr std::size_t kTogether = 2;
  const Counter<Shared> base = counter_for(stream, 0, pair, draw);
  const auto across_paths = [=](Bits p, Bits q) {
    return Counter<Words, Shared, Shared, Shared>{low_halves(p, q), base.b, base.c, base.d};
  };
  const auto along_time = [=](Bits p, Bits q) {
    return Counter<Words, Words, Shared, Shared>{
        low_halves(p, q), shuffled<1, 3, 5, 7>(p, q) / Shared{kMaxPaths >> 32} + base.b, base.c,
        base.d};
  };
  const auto along_columns = [=](Bits p, Bits q) {
    const Bits of_p = middle_words(stream, p, pair)[1], of_q = middle_words(stream, q, pair)[1];
    return Counter<Words, Shared, Words, Shared>{low_halves(p, q), base.b,
                                                 shuffled<0, 5, 2, 7>(of_p, of_q << 32), base.d};
  };
  const auto general = [=](Bits p, Bits q) {
    const auto of_p = middle_words(stream, p, pair), of_q = middle_words(stream, q, pair);
    return Counter<Words, Words, Words, Shared>{low_halves(p, q), low_halves(of_p[0], of_q[0]),
                                                shuffled<0, 5, 2, 7>(of_p[1], of_q[1] << 32),
                                                base.d};
  };

  const std::size_t end = whole_packets(count);
  std::size_t done = 0;
  if (stream.column == kColumnsInLanes) {
    done = fill<kTogether, false>(stream.key, along_columns, paths, 0, end, even, odd);
  } else if (end >= 2 * kTogether * kLanes) {
    const std::uint64_t widest = bits_set_in_any(paths, count);
    if (widest >> 32 == 0) {
      done = fill<kTogether, false>(stream.key, across_paths, paths, 0, end, even, odd);
    } else if (counter_for(stream, widest, pair, draw).c == base.c) {
      done = fill<kTogether, false>(stream.key, along_time, paths, 0, end, even, odd);
    }
  }
  if (done < end) fill<1, true>(stream.key, general, paths, done, end, even, odd);
}

std::array<std::uint64_t, 2> bits_of_path(const Stream& stream, std::uint64_t path,
                                          std::uint64_t pair, std::uint32_t draw) {
  const auto [a, b, c, d] =
      Philox<std::uint32_t>(stream.key)(std::array{counter_for(stream, path, pair, draw)})[0];
  return {std::uint64_t{a} << 32 | b, std::uint64_t{c} << 32 | d};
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
