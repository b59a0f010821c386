// Gamma variates of a small shape, by the method of gamma_variate.
#include "math/logarithm.hpp"
#include "parts.hpp"

namespace levysde {
namespace {

// The few lanes that need more work, in order.
struct Selection {
  // Calls work(i) on each packet, and keeps the lanes that it returns. They are first gathered as
  // bits, since a branch for each packet would often be mispredicted.
  template <class Work>
  [[gnu::always_inline]] void find(std::size_t among, Work work) {
    std::uint64_t words[2 * kMaxRequest / 64];
    for (std::size_t first = 0; first < among; first += 64) {
      const std::size_t size = std::min<std::size_t>(64, among - first);
      std::uint64_t word = 0;
      for (std::size_t i = 0; i < size; i += kLanes) word |= std::uint64_t{work(first + i)} << i;
      words[first / 64] = word & ~std::uint64_t{0} >> (64 - size);
    }
    count = 0;
    for (std::size_t first = 0; first < among; first += 64) {
      for (std::uint64_t word = words[first / 64]; word != 0; word &= word - 1) {
        lanes[count++] = static_cast<std::uint32_t>(first + __builtin_ctzll(word));
      }
    }
  }

  std::size_t count;
  std::uint32_t lanes[2 * kMaxRequest];
};

Pack log_of(Pack positive) { return lane_math::log_of_normal(positive, Pack{}); }
Pack uniform_at(const std::uint64_t& bits) { return uniform_from<Pack>(load(&bits)); }

void propose_gammas(double shape, Cells normal, GammaRound& round) {
  const std::size_t count = 2 * round.half;
  const double d = shape + 2.0 / 3, c = 1 / std::sqrt(9 * d), inverse = 1 / shape;
  const auto cube_of = [=](Pack x) {
    const Pack y = madd(x, splat(c), splat(1));
    return y * y * y;
  };
  alignas(kPacketAlignment) double normals[2 * kMaxRequest];
  levysde_kernels()->quantiles(normal, round.normals, round.half, 1, 0,
                               {&normals[0], &normals[round.half]});
  // Short loops let the processor overlap more packets than one long loop would.
  for (std::size_t i = 0; i < count; i += kLanes) {
    store(&round.values[i], log_of(uniform_at(round.powers[i])) * inverse);
  }
  for (std::size_t i = 0; i < count; i += kLanes) {
    const Pack power = load(&round.values[i]);
    const Pack factor = lane_math::Octaves(lane_math::at_least(power, kUnderflow)).exp();
    store(&round.values[i], power > kUnderflow ? factor : Pack{});
  }
  Selection unsure;  // of those that the squeeze does not accept
  unsure.find(count, [&](std::size_t i) {
    const Pack x = load(&normals[i]), square = x * x;
    store(&round.values[i], d * cube_of(x) * load(&round.values[i]));
    return lanes_le(madd(-0.0331 * square, square, splat(1)), uniform_at(round.tests[i]));
  });
  std::fill(unsure.lanes + unsure.count, unsure.lanes + whole_packets(unsure.count), 0);
  Selection rejected;
  rejected.find(unsure.count, [&](std::size_t i) {
    Pack x{};
    Bits test{};
    for (std::size_t k = 0; k < kLanes; ++k) {
      x[k] = normals[unsure.lanes[i + k]];
      test[k] = round.tests[unsure.lanes[i + k]];
    }
    const Pack cube = cube_of(x), bound = x * x / 2 + d * (1 - cube + log_of(cube));
    return lanes_le(cube, Pack{}) | lanes_lt(bound, log_of(uniform_from<Pack>(test)));
  });
  round.n_rejected = rejected.count;
  for (std::size_t k = 0; k < rejected.count; ++k)
    round.rejected[k] = unsure.lanes[rejected.lanes[k]];
}

}  // namespace

void add_gamma(Kernels& table) { table.propose_gammas = propose_gammas; }

}  // namespace levysde
