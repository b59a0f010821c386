// Logarithms, inverse hyperbolic functions and powers on packets.
#pragma once

#include "math/exponential.hpp"

namespace levysde::lane_math {

// A positive normal x as 2^n times a mantissa between sqrt(1/2) and sqrt(2).
struct Binade {
  explicit Binade(Pack x) {
    const Bits one = bits_of(splat(1));
    const Bits biased = (bits_of(x) + (one - bits_of(splat(kRootHalf)))) >> 52;
    n = from_bits(biased | bits_of(splat(0x1p52))) - (0x1p52 + 1023);
    shift = one - (biased << 52);
  }
  Pack scaled(Pack x) const { return from_bits(bits_of(x) + shift); }  // x / 2^n

  Pack n;
  Bits shift;
};

// n log 2 + log(1 + f)
inline Pack log_of_parts(Pack n, Pack f) {
  const Pack s = f / (2.0 + f), z = s * s;
  const Pack small = madd(s, madd(z, polynomial(z, kLog), -f), madd(n, splat(kLog2Low), f));
  return madd(n, splat(kLog2High), small);
}

inline Pack log_of_normal(Pack x, Pack more_octaves) {
  const Binade binade(x);
  return log_of_parts(binade.n + more_octaves, binade.scaled(x) - 1.0);
}

// A branch that is not taken often has a negative argument, so that too stays in packets.
[[gnu::noinline]] inline Pack log_with_odd_lanes(Pack x) {
  const Mask tiny = x < kSmallestNormal;
  const Pack value = log_of_normal(tiny ? x * 0x1p64 : x, tiny ? splat(-64) : splat(0));
  return x > 0.0 ? (x < kInfinity ? value : x) : (x == 0.0 ? splat(-kInfinity) : splat(kNaN));
}

inline Pack log(Pack x) {
  if (__builtin_expect(lanes_outside(x, kSmallestNormal, kLargest) != 0, 0))
    return log_with_odd_lanes(x);
  return log_of_normal(x, x - x);  // which is NaN if x is
}

inline Pack log1p(Pack x) {
  const Binade binade(1.0 + x);
  const Pack scale = binade.scaled(splat(1));
  const Pack fast = copysign(log_of_parts(binade.n, madd(x, scale, scale - 1.0)), x);
  return mended(
      fast, lanes_outside(x, -1 + 0x1p-53, 1e300), [](double a) { return std::log1p(a); }, x);
}

inline Pack arcsinh(Pack x) {
  const Pack a = abs(x), square = a * a;
  return mended(
      flipped(log1p(a + square / (1.0 + sqrt(1.0 + square))), bits_of(x)), lanes_above(a, 1e150),
      [](double b) { return std::asinh(b); }, x);
}

inline Pack arccosh(Pack x) {
  const Pack excess = x - 1.0;
  return mended(
      log1p(excess + sqrt(excess * (abs(x) + 1.0))), lanes_above(x, 1e150),
      [](double a) { return std::acosh(a); }, x);
}

inline Pack arctanh(Pack x) {
  const Pack a = abs(x);
  return flipped(0.5 * log1p((a + a) / (1.0 - a)), bits_of(x));
}

// exp(y log x), with the logarithm and the product held in two doubles each. Whole exponents go to
// the C library, because 10^t is expected to be exact there, and the base may then be negative.
inline Pack power(Pack x, Pack y) {
  const Binade binade(x);
  const Pack f = binade.scaled(x) - 1.0, divisor = 2.0 + f, inverse = 1.0 / divisor;
  const Pack s = f * inverse, z = s * s;
  const Pack s_low = (f - 2.0 * s - s * f - product_error(s, f)) * inverse;
  const Pack octaves = binade.n * kLog2High, leading = octaves + 2.0 * s;
  const Pack trailing = madd(s * z, polynomial(z, kFinerLog),
                             madd(s_low, madd(z, splat(2), splat(2)),
                                  madd(binade.n, splat(kLog2Low), octaves - leading + 2.0 * s)));
  const Pack high = leading + trailing, low = leading - high + trailing;

  const Pack exponent = y * high;
  Octaves parts(exponent);
  parts.rest += madd(y, low, product_error(y, high));
  const Pack fast = x > 0.0 ? parts.exp() : (x == 0.0 ? splat(0) : splat(kNaN));
  const Mask ordinary = x == 0.0 ? y > 0.0
                                 : (abs(x) >= kSmallestNormal) & (abs(x) <= kLargest) &
                                       ((abs(exponent) < kLargestExponent) | (x < 0.0));
  const Mask served = (ordinary & (abs(y) < 128.0) & (y != floor(y))) | ((x != x) & (y != 0.0));
  return mended(
      fast, lanes_lt(served ? splat(1) : splat(0), splat(1)),
      [](double a, double b) { return std::pow(a, b); }, x, y);
}

}  // namespace levysde::lane_math
