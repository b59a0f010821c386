// One substep of the adaptive scheme, and the estimate that says whether it is short enough.
#pragma once

#include "levysde/solver/scheme.hpp"

namespace levysde {

struct Attempt {
  Exprs end;     // the only part that reads dB
  Exprs ahead;   // where the drift alone leads
  Exprs spread;  // a typical move by the noise
  Expr strain;   // the error in units of the tolerance. It grows like h^2, and may be NaN
  Expr cause;    // the Status to report if no substep will do
};

// From the state at time `start`, over h, in a grid step of length dt. Jumps are left out.
Attempt attempt_substep(const Equation& equation, const Tolerance& tolerance, Expr start, Expr h,
                        double dt);

}  // namespace levysde
