#include "levysde/solver/scheme.hpp"

namespace levysde {

Scheme theta_scheme(double theta) {
  const auto write = [theta](Step& step) {
    const Equation& equation = step.equation;
    // The drift comes last: one path must wait for it, and can add the noise meanwhile.
    step.move(equation.state() + equation.ito_brownian_term(step.dt) +
                  scaled((1 - theta) * step.dt, equation.drift),
              equation.levy_term());
    step.advance_time();
    step.solve(theta * step.dt);
  };
  Scheme scheme{theta == 1 ? "semi-implicit" : theta == 0 ? "explicit" : "theta", write};
  scheme.amplification = [theta](Complex z) { return (1.0 + (1 - theta) * z) / (1.0 - theta * z); };
  scheme.returns_after_jumps = theta >= 0.5;
  return scheme;
}

}  // namespace levysde
