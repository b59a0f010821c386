#include "levysde/solver/scheme.hpp"

namespace levysde {

Scheme tamed_scheme() {
  return {"tamed", [](Step& step) {
            const Equation& equation = step.equation;
            const Expr tamed_dt = step.dt / (1.0 + step.dt * norm(equation.drift));
            step.move(equation.state() + equation.ito_brownian_term(step.dt) +
                          scaled(tamed_dt, equation.drift),
                      equation.levy_term());
          }};
}

}  // namespace levysde
