// A law at one step, as the inversion sees it, and the complex functions that exponents need.
#pragma once

#include <cmath>
#include <complex>
#include <functional>
#include <vector>

#include "levysde/numbers.hpp"

namespace levysde {

using Complex = std::complex<double>;

// log E exp(iuX). Its drift should be taken out, so that X lies near 0 on the scale of its spread.
struct Exponent {
  // Replaces each u, which has a positive real part, by the value there.
  std::function<void(std::vector<Complex>&)> evaluate;
  // E exp(sX) is finite for -left < s < right.
  double left = 0, right = 0;
  // Beyond this frequency, a characteristic function that has become negligible stays so.
  double settled = 0;
  bool symmetric = false;
  // It is analytic where |arg u| < cone.
  double cone = kHalfPi;
};

inline Complex expm1(Complex z) {
  if (std::norm(z) < 1e-12) return z + z * z * (0.5 + z * (1.0 / 6));
  if (z.real() < -750) return -1;
  const double sine = std::sin(z.imag() / 2), cosine = std::cos(z.imag() / 2);
  const double growth = std::expm1(z.real());
  return {growth - 2 * sine * sine * (growth + 1), 2 * sine * cosine * (growth + 1)};
}

// std::log is slow, for the sake of an accuracy near |z| = 1 that log1p gives here.
inline Complex plain_log(Complex z) {
  const double norm = std::norm(z);
  const bool safe = norm > 1e-300 && norm < 1e300;
  return {safe ? 0.5 * std::log(norm) : std::log(std::abs(z)), std::arg(z)};
}

inline Complex log1p(Complex z) {
  if (!(std::norm(z) < 0.25)) return plain_log(1.0 + z);
  return {0.5 * std::log1p(2 * z.real() + std::norm(z)), std::atan2(z.imag(), 1 + z.real())};
}

// expm1(epsilon * z) / epsilon, with its limit at epsilon = 0.
template <class Number>
Number expm1_over(double epsilon, Number z) {
  using levysde::expm1, std::expm1;
  return epsilon == 0 ? z : expm1(epsilon * z) / epsilon;
}

}  // namespace levysde
