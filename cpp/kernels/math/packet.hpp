// What the elementary functions on packets are built from.
//
// Each of them is right for every double, to a few units in the last place, with or without fused
// multiply-adds. A formula serves the ordinary range and passes NaN on, since failed paths are NaN
// and must stay cheap. The rare lanes beyond it are mended one at a time.
#pragma once

#include <array>
#include <cmath>

#include "pack.hpp"

namespace levysde::lane_math {

inline constexpr double kSmallestNormal = std::numeric_limits<double>::min();
inline constexpr std::uint64_t kSignBit = std::uint64_t{1} << 63;
// Adding this rounds to a whole number, and leaves that in the sum's low bits.
inline constexpr double kRounder = 0x1.8p52;

#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
inline constexpr bool kFused = true;
#else
inline constexpr bool kFused = false;
#endif

inline Bits bits_of(Pack x) { return bit_cast<Bits>(x); }
inline Pack from_bits(Bits bits) { return bit_cast<Pack>(bits); }

inline Pack sqrt(Pack x) { return Eigen::internal::psqrt<EigenPack>(x); }
inline Pack floor(Pack x) { return Eigen::internal::pfloor<EigenPack>(x); }
// These two pass on a NaN in x.
inline Pack at_most(Pack x, double top) { return Eigen::internal::pmin<EigenPack>(x, splat(top)); }
inline Pack at_least(Pack x, double bottom) {
  return Eigen::internal::pmax<EigenPack>(x, splat(bottom));
}

// x, negated where the top bit of `sign` is set.
inline Pack flipped(Pack x, Bits sign) { return from_bits(bits_of(x) ^ (sign & kSignBit)); }
inline Pack copysign(Pack size, Pack sign) { return flipped(abs(size), bits_of(sign)); }

inline unsigned lanes_above(Pack x, double top) { return lanes_lt(splat(top), x); }
inline unsigned lanes_outside(Pack x, double bottom, double top) {
  return lanes_lt(x, splat(bottom)) | lanes_above(x, top);
}

// a b less its rounded value, exactly. Without fusion this is Dekker's product.
inline Pack product_error(Pack a, Pack b) {
  if constexpr (kFused) return madd(a, b, -(a * b));
  const auto upper_half = [](Pack x) { return x * 0x1.0000002p27 - (x * 0x1.0000002p27 - x); };
  const Pack a1 = upper_half(a), a2 = a - a1, b1 = upper_half(b), b2 = b - b1;
  return a1 * b1 - a * b + a1 * b2 + a2 * b1 + a2 * b2;
}

// Terms [First, First + Count) by Estrin's scheme, whose chains are far shorter than Horner's.
template <std::size_t First, std::size_t Count, std::size_t N>
[[gnu::always_inline]] inline Pack estrin(Pack x, const std::array<double, N>& c) {
  if constexpr (Count == 1) {
    return splat(c[First]);
  } else {
    constexpr int squarings = 31 - __builtin_clz(Count - 1);
    constexpr std::size_t half = std::size_t{1} << squarings;
    Pack power = x;
#pragma GCC unroll 8
    for (int k = 0; k < squarings; ++k) power *= power;
    return madd(estrin<First + half, Count - half>(x, c), power, estrin<First, half>(x, c));
  }
}

template <std::size_t N>
[[gnu::always_inline]] inline Pack polynomial(Pack x, const std::array<double, N>& c) {
  return estrin<0, N>(x, c);
}

template <class Exact, class... Packs>
[[gnu::noinline]] Pack mend_lanes(Pack fast, unsigned lanes, Exact exact, Packs... operands) {
  double values[kLanes];
  store(values, fast);
  for_each_lane(lanes, 0, [&](std::size_t i) { values[i] = exact(operands[i]...); });
  return load(values);
}

// `fast`, but exact(operands...) in these lanes.
template <class Exact, class... Packs>
inline Pack mended(Pack fast, unsigned lanes, Exact exact, Packs... operands) {
  return __builtin_expect(lanes == 0, 1) ? fast : mend_lanes(fast, lanes, exact, operands...);
}

}  // namespace levysde::lane_math
