// Cube roots, lengths and remainders on packets.
#pragma once

#include "math/packet.hpp"

namespace levysde::lane_math {

inline Pack cbrt(Pack x) {
  // A double's bits are nearly linear in its logarithm, which gives a^(-1/3) to 3.5%.
  const Pack a = abs(x), upper_bits = from_bits(bits_of(a) >> 32 | bits_of(splat(0x1p52))) - 0x1p52;
  Pack inverse =
      from_bits(bits_of(madd(upper_bits, splat(-1.0 / 3), splat(0x1p52 + 0x553ef0ff))) << 32);
#pragma GCC unroll 2
  for (int round = 0; round < 2; ++round) {
    const Pack miss = madd(-a * inverse, inverse * inverse, splat(1));
    inverse =
        madd(inverse * miss, polynomial(miss, std::array{1.0 / 3, 2.0 / 9, 14.0 / 81}), inverse);
  }
  // A last step on the root itself makes that of a perfect cube exact.
  const Pack square = inverse * inverse, root = a * square;
  const Pack fast = madd(madd(-root * root, root, a), square * (1.0 / 3), root);
  return mended(
      flipped(fast, bits_of(x)), lanes_outside(a, 1e-290, 1e290),
      [](double b) { return std::cbrt(b); }, x);
}

inline Pack hypot(Pack x, Pack y) {
  const Pack square = madd(x, x, y * y);
  const unsigned far =
      lanes_above(abs(x), 1e150) | lanes_above(abs(y), 1e150) | lanes_lt(square, splat(1e-290));
  return mended(sqrt(square), far, [](double a, double b) { return std::hypot(a, b); }, x, y);
}

// Exact. The rounded quotient is at most one too large, and the rest is then negative.
inline Pack fmod(Pack x, Pack y) {
  const Pack a = abs(x), b = abs(y), times = floor(a / b);
  const Pack rest = kFused ? madd(-times, b, a) : a - times * b - product_error(times, b);
  return mended(
      flipped(rest < 0.0 ? rest + b : rest, bits_of(x)),
      lanes_above(times, 0x1p50) | lanes_outside(b, 1e-280, 1e280),
      [](double c, double d) { return std::fmod(c, d); }, x, y);
}

}  // namespace levysde::lane_math
