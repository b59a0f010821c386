#include "levysde/solver/marcus_flow.hpp"

#include "levysde/model/polynomial.hpp"

namespace levysde {

bool jumps_along_a_flow(const Equation& equation) {
  return equation.marcus && polynomial_degree(equation.levy_term()) != 0;
}

void add_marcus_flow(Step& step) {
  const Exprs velocity = step.equation.levy_term();
  if (polynomial_degree(velocity) != 1) return add_adaptive_flow(step, velocity);
  step.add({step.equation.state(), affine_flow(step.equation, velocity)});
}

}  // namespace levysde
