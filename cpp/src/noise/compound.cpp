#include "levysde/noise/compound.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "levysde/interrupt.hpp"
#include "levysde/noise/stable.hpp"
#include "levysde/noise/variates.hpp"

namespace levysde {
namespace {

// Most steps have no jump, and that is found for all lanes at once.
class RareJumps final : public Source {
 public:
  RareJumps(double mean_count, Jumps jumps) : count_(mean_count), jumps_(std::move(jumps)) {}

  void draw(const Request& request) const override {
    alignas(64) std::uint64_t bits[2][kMaxRequest];
    random_bits(request.stream, request.paths, request.count, request.pair, 0, bits[0], bits[1]);
    for (const int odd : {0, 1}) {
      double* out = odd ? request.odd : request.even;
      alignas(kPacketAlignment) double uniforms[kMaxRequest];
      std::uint32_t lanes[kMaxRequest];
      kernels().uniforms(bits[odd], request.count, uniforms);
      std::fill_n(out, padded(request.count), 0);
      const std::size_t found =
          kernels().list_at_most(uniforms, count_.chance_of_any(), request.count, lanes);
      for (std::size_t k = 0; k < found && lanes[k] < request.count; ++k) {
        const double count = count_.from_uniform(uniforms[lanes[k]]);
        if (count == 0) continue;
        BitSequence more(request.stream, request.paths[lanes[k]], 2 * request.pair + odd);
        out[lanes[k]] = jumps_.sum(count, more);
      }
    }
  }

 private:
  PoissonVariate count_;
  Jumps jumps_;
};

template <class One>
Jumps one_by_one(One one) {
  return {[one = std::move(one)](double count, BitSequence& bits) {
    if (count > 64) check_interrupt();
    double sum = 0;
    for (; count > 0; --count) sum += one(bits);
    return sum;
  }};
}

}  // namespace

Jumps Jumps::normal(double mean, double deviation) {
  return {[=](double count, BitSequence& bits) {
    return count * mean +
           (deviation == 0 ? 0 : deviation * std::sqrt(count) * normal_variate(bits));
  }};
}

Jumps Jumps::gamma(double shape, double scale, double location) {
  return {[=](double count, BitSequence& bits) {
    return count * location + scale * gamma_variate(count * shape, bits);
  }};
}

Jumps Jumps::stable(double alpha, double beta, double scale, double location) {
  return {[=, law = StandardStable(alpha, beta)](double count, BitSequence& bits) {
    return count * location +
           scale * (law.variate(bits, std::log(count) / alpha) + law.location(count));
  }};
}

Jumps Jumps::tabulated(const TailQuantiles& quantiles) {
  const TablePtr table = std::make_shared<QuantileTable>(quantiles);
  return one_by_one([table](BitSequence& bits) { return (*table)(bits.next()); });
}

Jumps Jumps::in_blocks(std::vector<double> firsts, std::vector<double> sizes,
                       std::vector<double> weights) {
  if (firsts.empty() || sizes.size() != firsts.size() || weights.size() != firsts.size()) {
    throw std::invalid_argument("each block needs a first value, a size and a weight");
  }
  std::partial_sum(weights.begin(), weights.end(), weights.begin());
  return one_by_one([firsts = std::move(firsts), sizes = std::move(sizes),
                     totals = std::move(weights)](BitSequence& bits) {
    const double point = bits.uniform() * totals.back();
    const auto i = std::upper_bound(totals.begin(), totals.end() - 1, point) - totals.begin();
    return firsts[i] + (sizes[i] == 1 ? 0 : std::floor(sizes[i] * bits.uniform()));
  });
}

SourcePtr compound_poisson_source(double mean_count, Jumps jumps) {
  if (mean_count < PoissonVariate::kSmallMean) {
    return std::make_shared<RareJumps>(mean_count, std::move(jumps));
  }
  return direct_source(
      [poisson = PoissonVariate(mean_count), sum = std::move(jumps.sum)](BitSequence& bits) {
        const double count = poisson(bits);
        return count == 0 ? 0 : sum(count, bits);
      });
}

SourcePtr jump_source(Jumps jumps) {
  return direct_source([sum = std::move(jumps.sum)](BitSequence& bits) { return sum(1, bits); });
}

SourcePtr poisson_mix_source(std::vector<double> values, const std::vector<double>& means) {
  if (values.size() != means.size()) throw std::invalid_argument("each value needs a mean");
  return direct_source(
      [values = std::move(values),
       counts = std::vector<PoissonVariate>(means.begin(), means.end())](BitSequence& bits) {
        if (values.size() > 64) check_interrupt();
        double sum = 0;
        for (std::size_t i = 0; i < values.size(); ++i) sum += values[i] * counts[i](bits);
        return sum;
      });
}

}  // namespace levysde
