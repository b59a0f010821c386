// Elementary functions on packets, right for every double: lanes outside the range where the packet
// formula holds go to the C library one at a time.
#pragma once

#include <array>
#include <cmath>

#include "levysde/lanes.hpp"
#include "levysde/model/op.hpp"

namespace levysde::lane_math {

inline constexpr double kSmallestNormal = std::numeric_limits<double>::min();

// `fast` where low <= x <= high, NaN where x is NaN, and slow(lane) elsewhere.
template <class Slow>
inline Pack within(Pack x, double low, double high, Pack fast, Slow slow) {
  const unsigned inside = lanes_le(splat(low), x) & lanes_le(x, splat(high));
  fast = x == x ? fast : x;
  const unsigned outside = lanes_not_nan(x) & ~inside;
  if (__builtin_expect(outside == 0, 1)) return fast;
  double mended[kLanes];
  store(mended, fast);
  for_each_lane(outside, 0, [&](std::size_t i) { mended[i] = slow(i); });
  return load(mended);
}

inline Pack copysign(Pack size, Pack sign) {
  return bit_cast<Pack>(bit_cast<Bits>(abs(size)) | bit_cast<Bits>(sign) >> 63 << 63);
}

inline Pack exp(Pack x) {
  const Pack fast = x < -750.0 ? splat(0) : Pack(Eigen::internal::pexp<EigenPack>(x));
  return within(x < -750.0 ? splat(0) : x, -700, 700, fast,
                [=](std::size_t i) { return std::exp(x[i]); });
}

inline Pack log(Pack x) {
  return within(x, kSmallestNormal, kLargest, Eigen::internal::plog<EigenPack>(x),
                [=](std::size_t i) { return std::log(x[i]); });
}

inline Pack expm1(Pack x) {
  const Pack capped = x < -50.0 ? splat(-50) : x;  // the result is -1 from here on
  return within(capped, -50, 700, Eigen::internal::generic_expm1<EigenPack>(capped),
                [=](std::size_t i) { return std::expm1(x[i]); });
}

inline Pack log1p(Pack x) {
  return within(x, -0.999, 1e300, Eigen::internal::generic_plog1p<EigenPack>(x),
                [=](std::size_t i) { return std::log1p(x[i]); });
}

inline Pack tanh(Pack x) {
  const Pack decay = expm1(-2.0 * abs(x));
  return copysign(decay / (2.0 + decay), x);
}

// Within 1e-14, and several times as fast as Eigen's correctly rounded form or the C library. Whole
// exponents go to the library, since 2^t is expected to be exact there.
inline Pack power(Pack x, Pack y) {
  const Pack exponent = y * Eigen::internal::plog<EigenPack>(x);
  const Mask whole = y == Pack(Eigen::internal::print<EigenPack>(y));
  const Pack ordinary = (x >= kSmallestNormal) & (abs(exponent) < 30.0) & ~whole ? x : splat(-1);
  const Pack guard = x == x ? ordinary : (y == 0.0 ? splat(-1) : x);
  return within(guard, 0, kLargest, Eigen::internal::pexp<EigenPack>(exponent),
                [=](std::size_t i) { return std::pow(x[i], y[i]); });
}

// Subnormals have no relative accuracy, so they are negligible beside anything.
inline Pack negligible_beside(Pack size) {
  return madd(abs(size), splat(kNegligible), splat(kSmallestNormal));
}

// 1 / x. AVX-512 divides far more slowly than it multiplies, so there each refinement doubles the
// 14 bits of a hardware estimate. Zero and infinity may give NaN.
template <int Refinements>
inline Pack reciprocal(Pack x) {
#if defined(__AVX512F__)
  Pack inverse = _mm512_rcp14_pd(x);
  for (int k = 0; k < Refinements; ++k)
    inverse = madd(inverse, madd(-x, inverse, splat(1)), inverse);
  return inverse;
#else
  return 1.0 / x;
#endif
}

// The sum over k < 8 of (-1)^(k+1) z^k / (2 k + First)!, the tail of the series of sine or cosine.
template <int First>
inline Pack series_tail(Pack z) {
  constexpr auto terms = [] {
    std::array<double, 8> coefficients{};
    double factorial = 1;
    for (int n = 2; n < First + 16; ++n) {
      factorial *= n;
      const int k = (n - First) / 2;
      if (n >= First && (n - First) % 2 == 0) coefficients[k] = (k % 2 ? 1 : -1) / factorial;
    }
    return coefficients;
  }();
  Pack sum = splat(terms[7]);
#pragma GCC unroll 7
  for (int k = 6; k >= 0; --k) sum = madd(sum, z, splat(terms[k]));
  return sum;
}

// The sine and the cosine. Eigen 3.4 has neither in double precision. Cody and Waite's reduction,
// with pi / 2 in pieces of 33 bits, is exact for |x| up to 1e6.
[[gnu::always_inline]] inline std::array<Pack, 2> sine_and_cosine(Pack x) {
  const Pack rounded = madd(x, splat(0x1.45f306dc9c883p-1), splat(0x1.8p52));
  const Pack turns = rounded - 0x1.8p52;
  Pack r = madd(turns, splat(-0x1.921fb544p0), x);
  r = madd(turns, splat(-0x1.0b4611a6p-34), r);
  r = madd(turns, splat(-0x1.3198a2e037073p-69), r);
  const Pack z = r * r;
  const Bits sine = bit_cast<Bits>(madd(r * z, series_tail<3>(z), r));
  const Bits cosine = bit_cast<Bits>(madd(z, series_tail<2>(z), splat(1)));
  const Bits quadrant = bit_cast<Bits>(rounded);
  const Bits swap = (sine ^ cosine) & -(quadrant & 1);
  constexpr std::uint64_t kSign = std::uint64_t{1} << 63;
  const Pack first = bit_cast<Pack>(sine ^ swap ^ (quadrant << 62 & kSign));
  const Pack second = bit_cast<Pack>(cosine ^ swap ^ ((quadrant + 1) << 62 & kSign));
  if (__builtin_expect(lanes_lt(splat(1e6), abs(x)) == 0, 1)) return {first, second};
  return {within(x, -1e6, 1e6, first, [=](std::size_t i) { return std::sin(x[i]); }),
          within(x, -1e6, 1e6, second, [=](std::size_t i) { return std::cos(x[i]); })};
}

}  // namespace levysde::lane_math
