// Gamma increments. A small shape takes the method of gamma_variate, on packets.
#include <algorithm>

#include "levysde/noise/compound.hpp"
#include "levysde/noise/gaussian.hpp"
#include "levysde/noise/variates.hpp"

namespace levysde {
namespace {

class SmallGamma final : public Source {
 public:
  explicit SmallGamma(double shape) : shape_(shape), normal_(gaussian_table()) {}

  void draw(const Request& request) const override {
    GammaRound round;
    round.half = padded(request.count);
    const auto fill = [&](std::uint32_t number, std::uint64_t* even, std::uint64_t* odd) {
      random_bits(request.stream, request.paths, request.count, request.pair, number, even, odd);
    };
    fill(0, round.normals[0], round.normals[1]);
    fill(1, &round.tests[0], &round.tests[round.half]);
    fill(2, &round.powers[0], &round.powers[round.half]);
    kernels().propose_gammas(shape_, normal_->cells(), round);
    if (round.n_rejected > 0) draw_again(request, round);
    std::copy_n(&round.values[0], round.half, request.even);
    std::copy_n(&round.values[round.half], round.half, request.odd);
  }

 private:
  // A rejected lane, one in twenty, takes gamma_variate of its own BitSequence. The first round of
  // that, which reads a power, a normal and a test in this order, is made on packets too.
  void draw_again(const Request& request, GammaRound& first) const {
    const std::uint32_t *begin = first.rejected, *end = begin + first.n_rejected;
    const std::uint32_t* lanes[] = {begin, std::lower_bound(begin, end, first.half)};
    const std::size_t counts[] = {std::size_t(lanes[1] - begin), std::size_t(end - lanes[1])};
    GammaRound second;
    second.half = padded(std::max(counts[0], counts[1]));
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
    kernels().propose_gammas(shape_, normal_->cells(), second);
    for (std::size_t k = 0; k < second.n_rejected; ++k) {
      const std::size_t lane = second.rejected[k], odd = lane >= second.half;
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
