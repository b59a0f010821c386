// With K(v) = log E exp(vX), and any path from a point s > 0 to infinity in the upper half-plane,
//
//     P(X > x) = (1 / pi) Im integral of exp(K(v) - v x) dv / v.
//
// A path that leans to one side makes the integrand decay, and then the trapezoid rule converges
// exponentially.
#pragma once

#include <optional>

#include "levysde/lanes.hpp"
#include "levysde/noise/exponent.hpp"

namespace levysde {

// The frequencies between which the characteristic function matters.
struct Band {
  double low;    // K is negligible below
  double scale;  // K is of order 1
  double high;   // exp(K) is negligible above, if `decays`
  bool decays;
};

Band find_band(const Exponent& exponent);

// The terms of one contour that matter on one interval of x.
class TailSum {
 public:
  struct Value {
    double tail;
    double density;  // NaN at a peak where its integral does not converge
    double error;    // of the tail, from rounding and truncation
  };
  Value operator()(double x) const;

 private:
  friend class Contour;
  Aligned<double> terms_;   // each is weight * exp(power - v * x / unit_); see TermPart
  double moments_[4] = {};  // of the terms with tiny v x, which a Taylor series serves
  double unit_ = 1, constant_ = 0, error_ = 0;
  double last_power_ = -kInfinity, last_rate_ = 0;  // of the density's last term, if it matters
};

class Contour {
 public:
  // The path leans right by `angle`. From apex 0 it is a ray, which heavy tails need. From an apex
  // near the saddle point it is a hyperbola, which keeps a light tail's relative accuracy.
  Contour(const Exponent& exponent, const Band& band, double apex, double angle);

  // Nothing if the terms don't decay for every x in [low, high]. With `subtracted`, expm1(K) takes
  // the place of exp(K), which cancels less in a far tail; x and the angle must then be positive.
  std::optional<TailSum> sum(double low, double high, bool subtracted) const;

  std::size_t size() const { return nodes_.size(); }

 private:
  struct Node {
    Complex v, weight, k, expm1_k;
    double radius, log_radius, log_expm1_k;
  };
  std::optional<std::size_t> terms_needed(double x, bool subtracted) const;

  std::vector<Node> nodes_;
  double apex_, angle_, reach_;
};

}  // namespace levysde
