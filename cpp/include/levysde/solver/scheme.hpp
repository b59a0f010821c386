// A scheme is a formula that writes one step in terms of the equation's coefficients, with the
// facts that studies need to know of it.
#pragma once

#include <complex>
#include <string>

#include "levysde/solver/step.hpp"

namespace levysde {

using Complex = std::complex<double>;

// What substeps must meet.
struct Tolerance {
  double rtol;
  std::vector<double> atol;  // one for all components, or one for each
  // The model's own demands, as nodes in the state before the substep and in the Clock's leaves.
  // A strain must be at most 1, and should grow like dt^2. After the Clock's leaves it may read
  // rtol, the state that the drift leads to, and the distance from there to the probes.
  std::vector<NodeId> strains = {};
  std::vector<NodeId> halts = {};  // the rest of the grid step is skipped if one is not 0

  double atol_of(std::size_t i) const { return atol.at(atol.size() == 1 ? 0 : i); }
  // Of the probes, in standard deviations. The noise goes further in fewer than rtol of the steps.
  double reach() const { return std::sqrt(-2 * std::log(rtol)); }
};

struct Scheme {
  std::string name;
  std::function<void(Step&)> write;
  // What one step multiplies x by, for the drift lambda x and z = lambda dt.
  std::function<Complex(Complex z)> amplification = [](Complex z) { return 1.0 + z; };
  double strong_order = 0.5;         // for Brownian noise that depends on the state
  double weak_order = 1;             // for additive noise
  bool returns_after_jumps = false;  // at once, under a drift that grows faster than linearly
  bool needs_commuting_noise = false;
  std::optional<Tolerance> tolerance = {};  // with this, substeps stand in for `write`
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
// Heun's method for the paths whose step resolves the drift well, and splitting for the others.
// It serves equations without a domain, rules or Marcus jumps.
Scheme guarded_heun_scheme();
// Each path's own substeps between the jumps.
Scheme adaptive_scheme(Tolerance tolerance);

// Those that users ask for by name.
inline std::vector<Scheme> named_schemes() {
  return {theta_scheme(1), theta_scheme(0), tamed_scheme(), milstein_scheme(), splitting_scheme()};
}

}  // namespace levysde
