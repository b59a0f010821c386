// Trigonometric functions and their inverses on packets.
#pragma once

#include "math/packet.hpp"
#include "math/polynomials.hpp"

namespace levysde::lane_math {

inline constexpr double kHalfPiLow = 0x1.1a62633145c07p-54;  // what kHalfPi lacks

// Cody and Waite's reduction takes pi / 2 in pieces, which must be short unless products are fused.
inline constexpr std::array kHalfPiPieces =
    kFused ? std::array{kHalfPi, kHalfPiLow, -0x1.f1976b7ed8fbcp-110}
           : std::array{0x1.921fb544p0, 0x1.0b4611a6p-34, 0x1.3198a2e037073p-69};
inline constexpr double kLargestAngle = kFused ? 1e12 : 1e6;

// |x| = n pi / 2 + r, with the sine and cosine of r.
class Quadrant {
 public:
  explicit Quadrant(Pack x) : x_(x), far_(lanes_above(abs(x), kLargestAngle)) {
    Pack r = abs(x);
    const Pack rounded = madd(r, splat((2 / kPi)), splat(kRounder)), turns = rounded - kRounder;
#pragma GCC unroll 3
    for (const double piece : kHalfPiPieces) r = madd(turns, splat(-piece), r);
    const Pack z = r * r;
    const Pack sine = madd(r * z, polynomial(z, kSin), r);
    const Pack cosine = madd(z, madd(z, estrin<1, 6>(z, kCos), splat(kCos[0])), splat(1));
    n_ = bits_of(rounded);
    const Mask odd = bit_cast<Mask>(n_ << 63) < 0;
    rise_ = odd ? cosine : sine;
    run_ = odd ? sine : cosine;
  }

  Pack sin() const {
    return mended(
        flipped(rise_, n_ << 62 ^ bits_of(x_)), far_, [](double a) { return std::sin(a); }, x_);
  }
  Pack cos() const {
    return mended(flipped(run_, (n_ + 1) << 62), far_, [](double a) { return std::cos(a); }, x_);
  }
  Pack tan() const {
    return mended(
        flipped(rise_ / run_, n_ << 63 ^ bits_of(x_)), far_, [](double a) { return std::tan(a); },
        x_);
  }

 private:
  Pack x_;
  unsigned far_;
  Bits n_;           // in the low bits
  Pack rise_, run_;  // the sine and the cosine of x, but for their signs
};

inline Pack sin(Pack x) { return Quadrant(x).sin(); }
inline Pack cos(Pack x) { return Quadrant(x).cos(); }
inline Pack tan(Pack x) { return Quadrant(x).tan(); }

// arcsin |x| up to 1/2, and beyond that half of arccos |x|.
inline Pack small_arc(Pack x) {
  const Mask steep = abs(x) > 0.5;
  const Pack z = steep ? madd(abs(x), splat(-0.5), splat(0.5)) : x * x;
  const Pack s = steep ? sqrt(z) : abs(x);
  return madd(s * z, polynomial(z, kArcsin), s);
}

inline Pack arcsin(Pack x) {
  const Pack arc = small_arc(x);
  return flipped(abs(x) > 0.5 ? kHalfPi - madd(arc, splat(2), splat(-kHalfPiLow)) : arc,
                 bits_of(x));
}

inline Pack arccos(Pack x) {
  const Pack arc = flipped(small_arc(x), bits_of(x));
  const Pack steep = x > 0.0 ? arc : kHalfPi + (arc + kHalfPiLow);
  return abs(x) > 0.5 ? 2.0 * steep : kHalfPi - (arc - kHalfPiLow);
}

// The angle of (x, y) in the first quadrant, from the nearest multiple of pi / 4.
inline Pack acute_angle(Pack y, Pack x) {
  const Mask flat = y < (kRootTwo - 1) * x, steep = x < (kRootTwo - 1) * y;
  const Pack t = (flat ? y : (steep ? -x : y - x)) / (flat ? x : (steep ? y : y + x)), z = t * t;
  const Pack quarters = flat ? splat(0) : (steep ? splat(1) : splat(0.5));
  const Pack rest = madd(t * z, polynomial(z, kArctan), madd(quarters, splat(kHalfPiLow), t));
  return madd(quarters, splat(kHalfPi), rest);
}

inline Pack arctan(Pack x) { return flipped(acute_angle(abs(x), splat(1)), bits_of(x)); }

inline Pack arctan2(Pack y, Pack x) {
  const Pack acute = acute_angle(abs(y), abs(x));
  return mended(
      flipped(x < 0.0 ? kPi - (acute - 2 * kHalfPiLow) : acute, bits_of(y)),
      lanes_outside(abs(x) + abs(y), 1e-290, kLargest),
      [](double a, double b) { return std::atan2(a, b); }, y, x);
}

}  // namespace levysde::lane_math
