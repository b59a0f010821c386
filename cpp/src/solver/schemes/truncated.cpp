#include "levysde/solver/scheme.hpp"

namespace levysde {

Scheme truncated_scheme(double radius) {
  return {"truncated", [radius](Step& step) {
            const Equation& equation = step.equation;
            const Exprs x = equation.state();
            const Exprs nearest = x.size() == 1 ? Exprs{minimum(maximum(x[0], -radius), radius)}
                                                : scaled(minimum(radius / norm(x), 1.0), x);
            const Exprs move =
                scaled(step.dt, equation.drift) + equation.ito_brownian_term(step.dt);
            step.move(x + equation.graph->substitute_state(move, nearest),
                      equation.graph->substitute_state(equation.levy_term(), nearest));
          }};
}

}  // namespace levysde
