// A scheme is a formula that writes one step in terms of the equation's coefficients, with the
// facts that studies need to know of it.
#pragma once

#include <complex>
#include <string>

#include "levysde/solver/step.hpp"

namespace levysde {

using Complex = std::complex<double>;

struct Scheme {
  std::string name;
  std::function<void(Step&)> write;
  // What one step multiplies x by, for the drift lambda x and z = lambda dt.
  std::function<Complex(Complex z)> amplification = [](Complex z) { return 1.0 + z; };
  double strong_order = 0.5;         // for Brownian noise that depends on the state
  double weak_order = 1;             // for additive noise
  bool returns_after_jumps = false;  // at once, under a drift that grows faster than linearly
  bool needs_commuting_noise = false;
};

// The drift is taken 1 - theta at the old point and theta at the new: 1 is the semi-implicit
// Euler-Maruyama method of Li, Liu and Tian, and 0 is explicit Euler.
Scheme theta_scheme(double theta);
// Explicit, with every coefficient taken at the nearest point of a ball.
Scheme truncated_scheme(double radius);
// Explicit, with the drift f / (1 + dt |f|).
Scheme tamed_scheme();
// Drift-implicit Milstein.
Scheme milstein_scheme();
// Half a step of the drift's own flow, the noise, and the other half.
Scheme splitting_scheme();

// Those that users ask for by name.
inline std::vector<Scheme> named_schemes() {
  return {theta_scheme(1), theta_scheme(0), tamed_scheme(), milstein_scheme(), splitting_scheme()};
}

}  // namespace levysde
