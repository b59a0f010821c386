// The particle filter's own loops: its normal draws, and the sums over its weights.
#include "math/exponential.hpp"
#include "parts.hpp"

namespace levysde {
namespace {

using Singles = float __attribute__((vector_size(sizeof(Pack))));
using EigenSingles = Eigen::internal::packet_traits<float>::type;
using Halves = std::int32_t __attribute__((vector_size(sizeof(Pack))));

constexpr std::uint64_t kLowHalf = 0xffffffff, kSignBit = std::uint64_t{1} << 63;
constexpr double kLeastLogWeight = -300;  // the squares of smaller weights would be subnormal

// SplitMix64 (Steele, Lea and Flood, 2014), with one odd stride for paths and another for steps.
Bits hashed(std::uint64_t seed, Bits sites, std::uint64_t pair) {
  Bits z = seed + sites % kMaxPaths * 0x9e3779b97f4a7c15 +
           (sites / kMaxPaths + pair) * 0xd1342543de82ef95;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
  z = (z ^ z >> 27) * 0x94d049bb133111eb;
  return z ^ z >> 31;
}

// For x in (0, 1]: x = 2^n m with m near 1, and log m = 2 atanh((m - 1) / (m + 1)).
Singles minus_log(Singles x) {
  const Halves n = (bit_cast<Halves>(x) - bit_cast<std::int32_t>(0.70710678f)) >> 23;
  const Singles m = bit_cast<Singles>(bit_cast<Halves>(x) - n * (1 << 23));
  const Singles r = (1 - m) / (1 + m), s = r * r;
  return r * (2 + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7)))) -
         0.69314718f * __builtin_convertvector(n, Singles);
}

// Box and Muller's transform. Each half of a word has 31 bits for a radius or an angle, and a sign.
// It takes three loops, since one would be a chain too long for the processor to look across.
void quick_normals(std::uint64_t seed, const std::uint64_t* paths, std::size_t count,
                   std::uint64_t pair, double scale, std::array<double*, 2> out) {
  const auto uniform = [](Bits bits) {
    return (__builtin_convertvector(bit_cast<Halves>(bits) & 0x7fffffff, Singles) + 0.5f) *
           0x1p-31f;
  };
  // A single's bits in a double's places are 2^896 times too small.
  const auto widened = [factor = scale * 0x1p896](Bits single, Bits sign) {
    return bit_cast<Pack>((single & 0x7fffffff) << 29 | (sign & kSignBit)) * factor;
  };
  Bits words[kMaxRequest / kLanes + 1];
  Singles radii[kMaxRequest / kLanes];
  const std::size_t n = whole_packets(count) / kLanes;
  for (std::size_t k = 0; k < n; ++k) words[k] = hashed(seed, load(paths + k * kLanes), pair);
  words[n] = Bits{};
  for (std::size_t k = 0; k < n; k += 2) {
    const Singles u = uniform(words[k] >> 32 | (words[k + 1] & ~kLowHalf));
    radii[k] = Eigen::internal::psqrt<EigenSingles>(minus_log(u));
  }
  for (std::size_t k = 0; k < n; k += 2) {
    const Bits a = words[k], b = words[k + 1];
    // The angle is pi / 4 + x, and Taylor's series are good to single precision.
    const Singles x = (uniform((a & kLowHalf) | b << 32) - 0.5f) * static_cast<float>(kPi / 2),
                  s = x * x;
    const Singles sine =
        x + x * s * (-1.f / 6 + s * (1.f / 120 + s * (-1.f / 5040 + s * (1.f / 362880))));
    const Singles cosine = 1 + s * (-0.5f + s * (1.f / 24 + s * (-1.f / 720 + s * (1.f / 40320))));
    for (const int odd : {0, 1}) {
      const Bits both = bit_cast<Bits>(radii[k] * (odd ? cosine - sine : cosine + sine));
      store(out[odd] + k * kLanes, widened(both, a << 32 * odd));
      if (k + 1 < n) store(out[odd] + (k + 1) * kLanes, widened(both >> 32, b << 32 * odd));
    }
  }
}

double total_of(Pack lanes) { return Eigen::internal::predux<EigenPack>(lanes); }

WeightSums weigh(const double* priors, const double* densities, std::size_t count, double* logs,
                 double* weights) {
  Pack tops = splat(-kInfinity), sum{}, square{};
  unsigned defined = kAllLanes;
  for (std::size_t i = 0; i < count; i += kLanes) {
    const Pack log = load(priors + i) + load(densities + i);
    store(logs + i, log);
    tops = log > tops ? log : tops, defined &= lanes_not_nan(log);
  }
  if (defined != kAllLanes) return {kNaN, 0, 0};
  const double top = Eigen::internal::predux_max<EigenPack>(tops);
  for (std::size_t i = 0; i < count; i += kLanes) {
    const Pack log = load(logs + i) - top;
    const Pack weight = log > kLeastLogWeight ? lane_math::Octaves(log).exp() : splat(0);
    store(weights + i, weight);
    sum += weight, square = madd(weight, weight, square);
  }
  return {top, total_of(sum), total_of(square)};
}

std::array<double, 2> weighted_moments(const double* values, const double* weights,
                                       std::size_t count, double total) {
  Pack sum{}, square{};
  for (std::size_t i = 0; i < count; i += kLanes) sum += load(weights + i) * load(values + i);
  const double mean = total_of(sum) / total;
  for (std::size_t i = 0; i < count; i += kLanes) {
    const Pack gap = load(values + i) - mean;
    square += load(weights + i) * gap * gap;  // in this order, as a square may overflow at weight 0
  }
  return {mean, total_of(square)};
}

}  // namespace

void add_particles(Kernels& table) {
  table.quick_normals = quick_normals;
  table.weigh = weigh;
  table.weighted_moments = weighted_moments;
}

}  // namespace levysde
