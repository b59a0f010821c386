#include "levysde/noise/variates.hpp"

#include <cmath>

#include "levysde/noise/gaussian.hpp"

namespace levysde {
namespace {

// log(1 + x) - x, which the rejection tests multiply by a huge shape or mean.
double log1p_less_x(double x) {
  if (std::abs(x) > 1e-3) return std::log1p(x) - x;
  return x * x * (-0.5 + x * (1.0 / 3 + x * (-0.25 + x * (0.2 - x / 6))));
}

// Stirling's series avoids both cancellation and lgamma, which writes to a global.
double log_poisson_mass(double k, double mean) {
  if (k < 16) return k * std::log(mean) - mean - std::log(std::tgamma(k + 1));
  const double r = 1 / (k * k);
  const double stirling = (1.0 / 12 - r * (1.0 / 360 - r * (1.0 / 1260 - r / 1680))) / k;
  return k * log1p_less_x((mean - k) / k) - 0.5 * std::log(2 * kPi * k) - stirling;
}

}  // namespace

double exponential_variate(BitSequence& bits) { return -std::log(bits.uniform()); }

double normal_variate(BitSequence& bits) { return (*gaussian_table())(bits.next()); }

// Marsaglia and Tsang, "A simple method for generating gamma variables", 2000.
double gamma_variate(double shape, BitSequence& bits) {
  if (shape < 1) {
    const double power = std::log(bits.uniform()) / shape;
    return power < kUnderflow ? 0 : std::exp(power) * gamma_variate(shape + 1, bits);
  }
  const double d = shape - 1.0 / 3, c = 1 / std::sqrt(9 * d);
  while (true) {
    const double x = normal_variate(bits), y = c * x;
    if (y <= -1) continue;
    const double u = bits.uniform();
    if (u < 1 - 0.0331 * (x * x) * (x * x) ||
        std::log(u) < x * x / 2 + d * (3 * log1p_less_x(y) - y * y * (3 + y))) {
      return d * (1 + y) * (1 + y) * (1 + y);
    }
  }
}

PoissonVariate::PoissonVariate(double mean)
    : mean_(mean), none_(std::exp(-mean)), any_(-std::expm1(-mean)) {}

double PoissonVariate::from_uniform(double uniform) const {
  double k = 0, mass = none_;
  // The second test ends the search if rounding has left the tail above the smallest uniforms.
  for (double tail = any_; uniform < tail && mass > 1e-18; tail -= mass) mass *= mean_ / ++k;
  return k;
}

// Hörmann, "The transformed rejection method for generating Poisson random variables", 1993.
double PoissonVariate::operator()(BitSequence& bits) const {
  if (mean_ < kSmallMean) return from_uniform(bits.uniform());
  const double b = 0.931 + 2.53 * std::sqrt(mean_), a = -0.059 + 0.02483 * b;
  while (true) {
    const double u = bits.uniform() - 0.5, v = bits.uniform(), edge = 0.5 - std::abs(u);
    const double k = std::floor((2 * a / edge + b) * u + mean_ + 0.43);
    if (edge >= 0.07 && v <= 0.9277 - 3.6224 / (b - 2)) return k;
    if (k < 0 || (edge < 0.013 && v > edge)) continue;
    const double hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b);
    if (std::log(v * hat) <= log_poisson_mass(k, mean_)) return k;
  }
}

}  // namespace levysde
