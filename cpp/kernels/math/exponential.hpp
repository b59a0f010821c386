// Exponentials and hyperbolic functions on packets.
#pragma once

#include "math/packet.hpp"
#include "math/polynomials.hpp"

namespace levysde::lane_math {

// log 2 in two pieces. The first is short, so that its multiples are exact.
inline constexpr double kLog2High = 0x1.62e42feep-1, kLog2Low = 0x1.a39ef35793c76p-33;
inline constexpr double kInverseLog2 = 0x1.71547652b82fep0;
inline constexpr double kLargestExponent = 707;  // exp(x) / 2 and exp(-x) / 2 are normal up to here

// x = n log 2 + rest, with |rest| <= log(2) / 2, and power = 2^(n + Shift).
template <int Shift = 0>
struct Octaves {
  explicit Octaves(Pack x) {
    constexpr double biased = kRounder + 1023 + Shift;
    const Pack rounded = madd(x, splat(kInverseLog2), splat(biased)), n = rounded - biased;
    rest = madd(n, splat(-kLog2Low), madd(n, splat(-kLog2High), x));
    power = from_bits(bits_of(rounded) << 52);
  }
  Pack expm1_of_rest() const { return madd(rest * rest, polynomial(rest, kExpm1), rest); }
  Pack exp() const { return madd(power, expm1_of_rest(), power); }

  Pack rest, power;
};

// exp(-x^2) underflows all the time, so that too stays in packets.
[[gnu::noinline]] inline Pack exp_with_far_lanes(Pack x) {
  const Pack tiny = x < -746.0 ? splat(0) : Octaves<64>(at_least(x, -746)).exp();
  const Pack huge = Octaves<-64>(at_most(x, 710)).exp() * 0x1p64;
  return x > kLargestExponent ? huge : (x < -kLargestExponent ? tiny * 0x1p-64 : Octaves(x).exp());
}

inline Pack exp(Pack x) {
  if (__builtin_expect(lanes_above(abs(x), kLargestExponent) != 0, 0)) return exp_with_far_lanes(x);
  return Octaves(x).exp();
}

inline Pack expm1(Pack x) {
  const Octaves parts(at_least(x, -50));  // the result is -1 from there on
  const Pack fast = copysign(madd(parts.power, parts.expm1_of_rest(), parts.power - 1.0), x);
  return mended(fast, lanes_above(x, kLargestExponent), [](double a) { return std::expm1(a); }, x);
}

// (exp(x) - 1) / x
inline Pack exprel(Pack x) {
  const auto far = [](double a) {
    return a < 717 ? std::exp(a / 2) / a * std::exp(a / 2) : kInfinity;
  };
  return mended(x == 0.0 ? splat(1) : expm1(x) / x, lanes_above(x, kLargestExponent), far, x);
}

// sinh |x| and cosh x, by the addition theorems, which need no division.
inline std::array<Pack, 2> sinh_and_cosh(Pack x) {
  const Octaves<-1> parts(abs(x));
  const Pack up = parts.power, down = from_bits(2 * bits_of(splat(0.5)) - bits_of(up));
  const Pack r = parts.rest, z = r * r, sinh_n = up - down, cosh_n = up + down;
  const Pack sinh_r = madd(r * z, polynomial(z, kSinh), r),
             cosh_r_less_1 = z * polynomial(z, kCosh);
  return {madd(cosh_n, sinh_r, madd(sinh_n, cosh_r_less_1, sinh_n)),
          madd(sinh_n, sinh_r, madd(cosh_n, cosh_r_less_1, cosh_n))};
}

inline Pack sinh(Pack x) {
  return mended(
      flipped(sinh_and_cosh(x)[0], bits_of(x)), lanes_above(abs(x), kLargestExponent),
      [](double a) { return std::sinh(a); }, x);
}

inline Pack cosh(Pack x) {
  return mended(
      sinh_and_cosh(x)[1], lanes_above(abs(x), kLargestExponent),
      [](double a) { return std::cosh(a); }, x);
}

// With |x| = n log(2) / 2 + r and tanh r = p / q, exp(2 |x|) is 2^n (q + p) / (q - p). So one
// division serves both the rational approximation and the quotient of exponentials.
inline Pack tanh(Pack x) {
  constexpr double biased = kRounder + 1022;
  const Pack a = at_most(abs(x), 20);
  const Pack rounded = madd(a, splat(2 * kInverseLog2), splat(biased));
  const Pack half_power = from_bits(bits_of(rounded) << 52);
  const Pack r = madd(rounded - biased, splat(-(kLog2High + kLog2Low) / 2), a), z = r * r;
  const Pack p = madd(r * z, estrin<0, 2>(z, kTanh), r);
  const Pack sum = madd(z, estrin<2, 2>(z, kTanh), splat(1)) + p;
  return flipped(madd(half_power - 0.5, sum, p) / madd(half_power + 0.5, sum, -p), bits_of(x));
}

}  // namespace levysde::lane_math
