// Gamma increments. A small shape takes the method of gamma_variate, on packets.
#include <algorithm>

#include "levysde/math/logarithm.hpp"
#include "levysde/noise/compound.hpp"
#include "levysde/noise/gaussian.hpp"
#include "levysde/noise/variates.hpp"

namespace levysde {
namespace {

// The lanes of the even step, and straight after them those of the odd one.
template <class T>
struct alignas(64) BothSteps : std::array<T, 2 * kMaxRequest> {};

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

// The random bits for one round of proposals, and its outcome.
struct Round {
  explicit Round(std::size_t count) : half(padded(count)) {}

  std::size_t half;  // where the odd step starts
  alignas(64) QuantileTable::Words normals;
  BothSteps<std::uint64_t> tests, powers;
  BothSteps<double> values;
  Selection rejected;
};

Pack log_of(Pack positive) { return lane_math::log_of_normal(positive, Pack{}); }
Pack uniform_at(const std::uint64_t& bits) { return uniform_from<Pack>(load(&bits)); }

class SmallGamma final : public Source {
 public:
  explicit SmallGamma(double shape) : shape_(shape), normal_(gaussian_table()) {}

  void draw(const Request& request) const override {
    Round round(request.count);
    const auto fill = [&](std::uint32_t number, std::uint64_t* even, std::uint64_t* odd) {
      random_bits(request.stream, request.paths, request.count, request.pair, number, even, odd);
    };
    fill(0, round.normals[0], round.normals[1]);
    fill(1, &round.tests[0], &round.tests[round.half]);
    fill(2, &round.powers[0], &round.powers[round.half]);
    propose(round);
    if (round.rejected.count > 0) draw_again(request, round);
    std::copy_n(&round.values[0], round.half, request.even);
    std::copy_n(&round.values[round.half], round.half, request.odd);
  }

 private:
  // Marsaglia and Tsang's proposal for shape + 1, times U^(1 / shape).
  void propose(Round& round) const {
    const std::size_t count = 2 * round.half;
    const double d = shape_ + 2.0 / 3, c = 1 / std::sqrt(9 * d), inverse = 1 / shape_;
    const auto cube_of = [=](Pack x) {
      const Pack y = madd(x, splat(c), splat(1));
      return y * y * y;
    };
    BothSteps<double> normals;
    normal_->transform(round.normals, round.half, 1, 0, {&normals[0], &normals[round.half]});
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
    std::fill(unsure.lanes + unsure.count, unsure.lanes + padded(unsure.count), 0);
    round.rejected.find(unsure.count, [&](std::size_t i) {
      Pack x{};
      Bits test{};
      for (std::size_t k = 0; k < kLanes; ++k) {
        x[k] = normals[unsure.lanes[i + k]];
        test[k] = round.tests[unsure.lanes[i + k]];
      }
      const Pack cube = cube_of(x), bound = x * x / 2 + d * (1 - cube + log_of(cube));
      return lanes_le(cube, Pack{}) | lanes_lt(bound, log_of(uniform_from<Pack>(test)));
    });
    for (std::size_t k = 0; k < round.rejected.count; ++k) {
      round.rejected.lanes[k] = unsure.lanes[round.rejected.lanes[k]];
    }
  }

  // A rejected lane, one in twenty, takes gamma_variate of its own BitSequence. The first round of
  // that, which reads a power, a normal and a test in this order, is made on packets too.
  void draw_again(const Request& request, Round& first) const {
    const std::uint32_t *begin = first.rejected.lanes, *end = begin + first.rejected.count;
    const std::uint32_t* lanes[] = {begin, std::lower_bound(begin, end, first.half)};
    const std::size_t counts[] = {std::size_t(lanes[1] - begin), std::size_t(end - lanes[1])};
    Round second(std::max(counts[0], counts[1]));
    alignas(64) std::uint64_t paths[2][kMaxRequest], unused[kMaxRequest];
    for (const std::uint32_t odd : {0, 1}) {
      for (std::size_t k = 0; k < second.half; ++k) {
        paths[odd][k] = k < counts[odd] ? request.paths[lanes[odd][k] - odd * first.half] : 0;
      }
    }
    for (const std::uint32_t odd : {0, 1}) {  // these are the draw numbers of BitSequence::next
      const std::size_t at = odd * second.half;
      random_bits(request.stream, paths[odd], second.half, request.pair, kMaxDraws + odd,
                  &second.powers[at], second.normals[odd]);
      random_bits(request.stream, paths[odd], second.half, request.pair, kMaxDraws + 2 + odd,
                  &second.tests[at], unused);
    }
    propose(second);
    for (std::size_t k = 0; k < second.rejected.count; ++k) {
      const std::size_t lane = second.rejected.lanes[k], odd = lane >= second.half;
      BitSequence bits(request.stream, paths[odd][lane - odd * second.half],
                       2 * request.pair + odd);
      second.values[lane] = gamma_variate(shape_, bits);
    }
    for (const std::size_t odd : {0, 1}) {
      for (std::size_t k = 0; k < counts[odd]; ++k)
        first.values[lanes[odd][k]] = second.values[odd * second.half + k];
    }
  }

  double shape_;
  TablePtr normal_;
};

}  // namespace

SourcePtr gamma_source(double shape) {
  if (shape < 1) return std::make_shared<SmallGamma>(shape);
  return direct_source([shape](BitSequence& bits) { return gamma_variate(shape, bits); });
}

}  // namespace levysde
