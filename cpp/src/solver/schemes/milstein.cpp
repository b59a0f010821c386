#include "levysde/solver/scheme.hpp"

namespace levysde {

// With commuting columns the double integrals add up to half of (Dw) w, where w = g dB, less dt
// times the Itô correction. For Stratonovich noise the drift's correction cancels the latter.
Scheme milstein_scheme() {
  const auto write = [](Step& step) {
    const Equation& equation = step.equation;
    const Exprs noise = equation.brownian_term();
    Exprs z = equation.state() + noise;
    for (const auto& [row, column, slope] :
         jacobian(noise, equation.domain, Differences::central)) {
      z[row] = z[row] + 0.5 * along(noise[column], slope);
    }
    if (!equation.stratonovich) z = z + scaled(-step.dt, equation.ito_correction());
    step.move(z, equation.levy_term());
    step.advance_time();
    step.solve(step.dt);
  };
  Scheme scheme{"milstein", write, theta_scheme(1).amplification};
  scheme.strong_order = 1;
  scheme.returns_after_jumps = scheme.needs_commuting_noise = true;
  return scheme;
}

}  // namespace levysde
