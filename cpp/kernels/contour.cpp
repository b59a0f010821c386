// The sum of a contour integral's terms.
#include "parts.hpp"

namespace levysde {
namespace {

// Without the care for huge angles that lane_math takes: such terms are negligible.
void sine_and_cosine(Pack angle, Pack& sine, Pack& cosine) {
  const Pack rounded = angle * (1 / kPi) + 0x1.8p52, turns = rounded - 0x1.8p52;
  const Pack x = angle - turns * 0x1.921fb544p1 - turns * 0x1.0b4611a626331p-33;
  const Pack square = x * x;
  sine = cosine = splat(1);
#pragma GCC unroll 11
  for (int n = 22; n > 0; n -= 2) {
    sine = madd(square * (-1.0 / (n * (n + 1))), sine, splat(1));
    cosine = madd(square * (-1.0 / (n * (n - 1))), cosine, splat(1));
  }
  const Bits sign = bit_cast<Bits>(rounded) << 63;
  sine = bit_cast<Pack>(bit_cast<Bits>(sine * x) ^ sign);
  cosine = bit_cast<Pack>(bit_cast<Bits>(cosine) ^ sign);
}

double total(Pack a) { return Eigen::internal::predux<EigenPack>(a); }

TermSums sum_terms(const double* terms, std::size_t n_values, double y) {
  Pack tail{}, density{}, rounding{};
  for (std::size_t at = 0; at < n_values; at += kTermParts * kLanes) {
    const auto part = [&](TermPart which) { return load(terms + at + which * kLanes); };
    const Pack real = part(kPowerReal) - part(kVReal) * y, imag = part(kVImag) * y;
    // The floor keeps slow subnormal numbers out of terms that are negligible anyway.
    const Pack size = Eigen::internal::pexp<EigenPack>(real > -400 ? real : splat(-400));
    Pack sine, cosine;
    sine_and_cosine(part(kPowerImag) - imag, sine, cosine);
    const Pack a = size * (part(kWeightReal) * cosine - part(kWeightImag) * sine);
    const Pack b = size * (part(kWeightReal) * sine + part(kWeightImag) * cosine);
    tail += b;
    density += a * part(kVImag) + b * part(kVReal);
    rounding += (abs(a) + abs(b)) * (1 + abs(part(kPowerReal)) + abs(part(kPowerImag)) + abs(imag));
  }
  return {total(tail), total(density), total(rounding)};
}

}  // namespace

void add_contour(Kernels& table) { table.sum_terms = sum_terms; }

}  // namespace levysde
