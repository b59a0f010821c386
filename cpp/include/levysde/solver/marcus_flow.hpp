// A Marcus jump moves the state z along dz/ds = jump(t, z) dL, from s = 0 to 1.
#pragma once

#include "levysde/solver/step.hpp"

namespace levysde {

// False if a jump is a plain sum.
bool jumps_along_a_flow(const Equation& equation);

// The state becomes NaN if the flow blows up or can't be resolved.
void add_marcus_flow(Step& step);

// In closed form, for a velocity that is affine in the state.
Exprs affine_flow(const Equation& equation, const Exprs& velocity);

// For any other, by an embedded Runge-Kutta pair with each lane's own steps.
void add_adaptive_flow(Step& step, const Exprs& velocity);

}  // namespace levysde
