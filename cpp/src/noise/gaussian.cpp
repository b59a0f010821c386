#include "levysde/noise/gaussian.hpp"

#include <cmath>

namespace levysde {
namespace {

// The builder asks for neighbouring probabilities in turn, so the Taylor series of the quantile
// function about the last answer leaves little for the next round to correct.
std::vector<double> upper_quantiles(bool, const std::vector<double>& probabilities) {
  std::vector<double> quantiles;
  double x = 0, tail = 0.5, density = 0;
  const auto move_to = [&](double to) {
    x = to;
    tail = 0.5 * std::erfc(x * kRootHalf);
    density = std::exp(-0.5 * x * x) * (0.5 * kTwoOverRootPi * kRootHalf);
  };
  move_to(0);
  for (const double p : probabilities) {
    if (std::abs(tail - p) > 0.5 * p) move_to(std::sqrt(-2 * std::log(2 * p)));
    while (std::abs(tail - p) > 0.01 * p) move_to(x + std::log(tail / p) * tail / density);
    const auto series = [&] {
      const double d = (tail - p) / density, s = x * x;
      return x + d * (1 + d * (x / 2 + d * ((1 + 2 * s) / 6 + d * x * (7 + 6 * s) / 24)));
    };
    if (std::abs(tail - p) > 1e-3 * p) move_to(series());
    quantiles.push_back(series());
  }
  return quantiles;
}

}  // namespace

const TablePtr& gaussian_table() {
  static const TablePtr table = std::make_shared<QuantileTable>(upper_quantiles, true);
  return table;
}

SourcePtr gaussian_source(double standard_deviation) {
  return std::make_shared<TableSource>(gaussian_table(), standard_deviation);
}

}  // namespace levysde
