#include "levysde/noise/contour.hpp"

#include <algorithm>

#include "levysde/noise/quantile_table.hpp"

namespace levysde {
namespace {

constexpr double kLogNegligible = -42;
constexpr double kLowest = 1e-300, kHighest = 1e275;

bool is_finite(Complex z) { return std::isfinite(z.real()) && std::isfinite(z.imag()); }
double size_of(Complex z) { return std::abs(z.real()) + std::abs(z.imag()); }

struct Stop {
  double u;
  bool found;
};

// Multiplies u by `factor` until the exponent passes the test, or the range of floats runs out.
template <class Test>
Stop walk(const Exponent& exponent, double u, double factor, Test test) {
  for (std::size_t batch = 16;; batch *= 2) {
    std::vector<Complex> values;
    for (double next = u; values.size() < batch; next *= factor) {
      values.push_back(std::clamp(next, kLowest, kHighest));
    }
    const std::vector<Complex> points = values;
    exponent.evaluate(values);
    for (std::size_t i = 0; i < batch; ++i) {
      u = points[i].real();
      if (factor > 1 && !is_finite(values[i])) return {u / 1e5, false};
      if (test(values[i])) return {u, true};
      if (u == (factor > 1 ? kHighest : kLowest)) return {u, false};
    }
  }
}

}  // namespace

Band find_band(const Exponent& exponent) {
  const auto small = [](Complex k) { return k.real() > -1; };
  const Stop start = walk(exponent, 1, 1.0 / 16, small);
  if (!start.found) throw Refusal("its spread is beyond the range of floats");
  const Stop high = walk(exponent, std::max(start.u, exponent.settled), 1.5,
                         [](Complex k) { return k.real() < kLogNegligible - 3; });
  if (!high.found && high.u < 1e100) {
    throw Refusal("its exponent is not finite at frequencies that still matter");
  }
  const double scale = walk(exponent, high.u, 0.5, small).u;
  const auto negligible = [](Complex k) { return size_of(k) < 1e-27; };
  const Stop low = walk(exponent, scale * 1e-18, 1.0 / 16, negligible);
  if (!low.found &&
      !walk(exponent, kLowest, 0.5, [](Complex k) { return size_of(k) < 2e-12; }).found) {
    throw Refusal("its tails reach beyond the range of floats");
  }
  return {low.u, scale, high.u, high.found};
}

TailSum::Value TailSum::operator()(double x) const {
  const double y = x / unit_;
  const TermSums sums = kernels().sum_terms(terms_.data(), terms_.size(), y);
  const double* m = moments_;
  const double slope = m[1] - y * (m[2] - y * m[3] / 2) + sums.density;
  const bool cut_short = std::exp(last_power_ - last_rate_ * x) > 1e-9 * std::abs(slope);
  return {constant_ + (m[0] - y * (m[1] - y * m[2] / 2)) + sums.tail,
          cut_short ? kNaN : slope / unit_, error_ + 3e-17 * (sums.rounding + constant_)};
}

Contour::Contour(const Exponent& exponent, const Band& band, double apex, double angle)
    : apex_(apex), angle_(angle), reach_(band.high) {
  const double step = 2 * kPi * std::abs(angle) / 36;
  const double sine = std::sin(angle), cosine = std::cos(angle);
  const double end = 1e3 * std::max(band.high, apex);
  const auto add = [&](Complex v, Complex weight, double radius, double log_radius) {
    nodes_.push_back({v, weight * (step / kPi), {}, {}, radius, log_radius, 0});
  };
  if (apex == 0) {
    // Powers of 2 are exact. Rounding y in exp(y) would make the spacing uneven, by up to 1e-13.
    const double first = std::floor(std::log2(band.low)), per_octave = std::ceil(kLogTwo / step);
    std::vector<double> octave;
    for (int i = 0; i < per_octave; ++i) octave.push_back(std::exp2(i / per_octave));
    for (double base = std::exp2(first), y = first * kLogTwo; base < end; base *= 2) {
      for (const double factor : octave) {
        const double radius = base * factor;
        add(radius * Complex(sine, cosine), kLogTwo / per_octave / step, radius, y);
        y += kLogTwo / per_octave;
      }
    }
  } else {
    const double width = std::min(apex, exponent.right - apex) / 2;
    const double exact_step = std::ldexp(std::floor(std::ldexp(step, 16)), -16);
    for (double y = exact_step / 2; y < 700 && (nodes_.empty() || nodes_.back().radius < end);
         y += exact_step) {
      const double up = std::expm1(y), down = -up / (1 + up);
      const double sinh = (up - down) / 2, cosh_less_1 = -up * down / 2;
      const Complex v = apex + width * Complex(sine * cosh_less_1, cosine * sinh);
      const Complex slope = width * Complex(sine * sinh, cosine * (cosh_less_1 + 1));
      add(v, slope / v * (exact_step / step), v.imag() / cosine, std::log(size_of(v)));
    }
  }
  std::vector<Complex> values;
  for (const Node& node : nodes_) values.emplace_back(node.v.imag(), -node.v.real());
  exponent.evaluate(values);
  for (std::size_t i = 0; i < nodes_.size(); ++i) {
    nodes_[i].k = values[i];
    nodes_[i].expm1_k = expm1(values[i]);
    nodes_[i].log_expm1_k = std::log(size_of(nodes_[i].expm1_k));
  }
}

// The path may stop once its terms are negligible, and stay so out to where the characteristic
// function is too: from there an arc leads back to the axis, whatever the path would meet later.
std::optional<std::size_t> Contour::terms_needed(double x, bool subtracted) const {
  double tail_peak = -kInfinity, density_peak = -kInfinity;
  std::size_t needed = 0;
  bool tail_is_complete = false;
  for (std::size_t i = 0; i < nodes_.size(); ++i) {
    const Node& node = nodes_[i];
    const double size = (subtracted ? node.log_expm1_k : node.k.real()) - node.v.real() * x;
    if (!(size < 12)) return std::nullopt;
    tail_peak = std::max(tail_peak, size);
    density_peak = std::max(density_peak, size + node.log_radius);
    tail_is_complete = size < tail_peak + kLogNegligible;
    if (!tail_is_complete || size + node.log_radius >= density_peak + kLogNegligible) {
      needed = i + 1;
    } else if (node.radius >= reach_) {
      return needed;
    }
  }
  // At an unbounded peak of the density, only the terms of the tail decay.
  return tail_is_complete ? std::optional(needed) : std::nullopt;
}

std::optional<TailSum> Contour::sum(double low, double high, bool subtracted) const {
  const auto for_low = terms_needed(low, subtracted);
  const auto for_high = for_low && high != low ? terms_needed(high, subtracted) : for_low;
  if (!for_high) return std::nullopt;
  const std::size_t end = std::max(*for_low, *for_high);
  TailSum sum;
  sum.unit_ = std::max({std::abs(low), std::abs(high), 1 / reach_});
  if (end == nodes_.size()) {
    sum.last_power_ = nodes_.back().k.real() + nodes_.back().log_radius + std::log(sum.unit_);
    sum.last_rate_ = nodes_.back().v.real();
  }
  std::size_t i = 0;
  if (apex_ == 0) {
    sum.constant_ = subtracted ? 0 : 0.5 - angle_ / kPi;
    sum.error_ = 10 * size_of(nodes_[0].k) + (subtracted ? 0 : nodes_[0].radius * sum.unit_);
    for (; i < end && nodes_[i].radius * sum.unit_ < 1e-5; ++i) {
      const Node& node = nodes_[i];
      Complex term = node.weight.real() * (node.expm1_k + (subtracted ? 0.0 : 1.0));
      sum.moments_[0] += term.imag();
      if (node.radius * sum.unit_ < 1e-25) continue;
      for (int n = 1; n < 4; ++n) sum.moments_[n] += (term *= node.v * sum.unit_).imag();
    }
    sum.error_ += 1e-16 * std::abs(sum.moments_[0]);
  }
  const std::size_t lanes = packet_size();
  sum.terms_.resize(padded(end - i) * kTermParts);
  for (std::size_t j = 0; i < end; ++i, ++j) {
    const Node& node = nodes_[i];
    const Complex power = subtracted ? 0 : node.k;
    const Complex weight = subtracted ? node.weight * node.expm1_k : node.weight;
    double* const parts = &sum.terms_[j / lanes * lanes * kTermParts + j % lanes];
    parts[kVReal * lanes] = node.v.real() * sum.unit_;
    parts[kVImag * lanes] = node.v.imag() * sum.unit_;
    parts[kPowerReal * lanes] = power.real();
    parts[kPowerImag * lanes] = power.imag();
    parts[kWeightReal * lanes] = weight.real();
    parts[kWeightImag * lanes] = weight.imag();
  }
  return sum;
}

}  // namespace levysde
