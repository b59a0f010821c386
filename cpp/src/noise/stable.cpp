#include "levysde/noise/stable.hpp"

#include "levysde/noise/gaussian.hpp"
#include "levysde/noise/variates.hpp"

namespace levysde {
namespace {

// tan(pi alpha / 2), with its relative accuracy at 0, 1 and 2.
double tangent(double alpha) {
  if (std::abs(alpha - 1) < 0.5) return 1 / std::tan(kHalfPi * (1 - alpha));
  return std::tan(kHalfPi * (alpha < 1 ? alpha : alpha - 2));
}

// (1 - alpha) tan(pi alpha / 2), which is smooth at alpha = 1.
double damped_tangent(double alpha) {
  return alpha == 1 ? (2 / kPi) : (1 - alpha) * tangent(alpha);
}

}  // namespace

StandardStable::StandardStable(double alpha, double beta)
    : alpha_(alpha),
      beta_(alpha == 2 ? 0 : beta),
      skew_(alpha == 1 ? 0 : beta * tangent(alpha)),
      in_s0_(std::abs(alpha - 1) < 0.2) {}

Complex StandardStable::psi(Complex u) const {
  if (u == 0.0) return 0;
  if (alpha_ == 2) return -u * u;
  const Complex log_u = plain_log(u);
  const Complex power = std::polar(std::pow(std::abs(u), alpha_), alpha_ * log_u.imag());
  if (!in_s0_ || beta_ == 0) return power * Complex(-1, skew_);
  return -power - Complex(0, beta_ * damped_tangent(alpha_)) * u * expm1_over(alpha_ - 1, log_u);
}

Exponent StandardStable::exponent() const {
  const auto evaluate = [law = *this](std::vector<Complex>& values) {
    for (Complex& u : values) u = law.psi(u);
  };
  const auto edge = [&](double side) { return alpha_ == 2 || beta_ == -side ? kInfinity : 0; };
  return {evaluate, edge(-1), edge(1), 0, beta_ == 0};
}

double StandardStable::location(double t) const {
  if (!in_s0_) return 0;
  return beta_ * damped_tangent(alpha_) / alpha_ * t *
         expm1_over((1 - alpha_) / alpha_, std::log(t));
}

// Chambers, Mallows and Stuck, "A method for simulating stable random variables", 1976.
double StandardStable::variate(BitSequence& bits, double log_scale, double power) const {
  const double uniform = bits.uniform(), wait = exponential_variate(bits);
  const double angle = kPi * (uniform - 0.5), delta = 1 - alpha_;
  const double cosine = std::sin(kPi * std::min(uniform, 1 - uniform));
  if (!in_s0_) {
    // Measured from the end of the support, the angle of a one-sided law can't round past it.
    const double turn = alpha_ < 1 && std::abs(beta_) == 1 ? alpha_ * kPi * (uniform - (beta_ < 0))
                                                           : alpha_ * angle + std::atan(skew_);
    const double sine = std::sin(turn);
    const double log_size =
        std::log(std::abs(sine)) + (0.5 * std::log1p(skew_ * skew_) - std::log(cosine) +
                                    delta * std::log(std::abs(std::cos(angle - turn)) / wait)) /
                                       alpha_;
    return std::copysign(std::exp(power * (log_size + log_scale)), sine);
  }
  // The same formula less its location, with every factor of 1 / (1 - alpha) cancelled by hand.
  const double tilt = beta_ * damped_tangent(alpha_), half = std::sin(delta * angle / 2);
  const double half_over = delta == 0 ? angle / 2 : half / delta;
  const double sine_over = 2 * half_over * std::cos(delta * angle / 2);
  const double ratio = std::abs(1 - 2 * half * half + tilt * sine_over) / (wait * cosine);
  const double growth_over = expm1_over(delta, std::log(ratio) / alpha_);
  const double lead = std::sin(alpha_ * angle) / cosine +
                      tilt * (std::sin(angle) / cosine * sine_over - 2 * half * half_over);
  return std::exp(log_scale) * (lead * (1 + delta * growth_over) + tilt * growth_over);
}

SourcePtr stable_table(double alpha, double beta) {
  if (alpha == 2) return gaussian_source(kRootTwo);
  if (alpha < 0.1) return nullptr;  // the far quantiles approach the range of floats
  try {
    return table_sampler(StandardStable(alpha, beta).exponent()).source;
  } catch (const Refusal&) {
    return nullptr;
  }
}

Sampler stable_sampler(double alpha, double beta, double scale, double dt, SourcePtr table) {
  const StandardStable law(alpha, beta);
  const double shift = scale * law.location(dt);
  if (table) {
    return {affine_source(table, scale * std::pow(dt, 1 / alpha), shift), "table", kTableError};
  }
  const double log_scale = std::log(scale) + std::log(dt) / alpha;
  return {direct_source([=](BitSequence& bits) { return law.variate(bits, log_scale) + shift; }),
          "Chambers-Mallows-Stuck", 0};
}

Sampler isotropic_sampler(double alpha, std::size_t dim, double scale, double dt, SourcePtr table) {
  const auto on_clock = [&](SourcePtr clock, double size, bool rooted) {
    return subordinated_source(std::move(clock), dim, kRootTwo * size, 0, rooted);
  };
  if (alpha == 2) {
    const SourcePtr steady = affine_source(gaussian_source(0), 1, 1);
    return {on_clock(steady, scale * std::sqrt(dt), true), "table", kTableError};
  }
  // This multiple of the standard law has E exp(-sS) = exp(-dt s^(alpha / 2)).
  const StandardStable law(alpha / 2, 1);
  const double log_scale = std::log(dt * std::sin((kPi / 4) * (2 - alpha))) * 2 / alpha;
  if (table) {
    const SourcePtr clock = affine_source(table, 1, law.in_s0() ? law.skew() : 0);
    return {on_clock(clock, scale * std::exp(log_scale / 2), false), "subordination (table)",
            2 * kTableError};
  }
  const SourcePtr root = direct_source([=](BitSequence& bits) {
    if (!law.in_s0()) return law.variate(bits, log_scale, 0.5);
    return std::exp(log_scale / 2) * std::sqrt(law.variate(bits) + law.skew());
  });
  return {on_clock(root, scale, true), "subordination (Chambers-Mallows-Stuck)", kTableError};
}

}  // namespace levysde
