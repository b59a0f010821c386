// One step along the flow of a velocity, by the classical Runge-Kutta method.
#pragma once

#include "levysde/model/algebra.hpp"

namespace levysde {

struct FlowStep {
  Exprs end;
  Exprs k2, k3, k4;  // the velocity at the later stages
};

// `x` are leaves. Time stands still, unless it is among them with a velocity of 1.
inline FlowStep flow_step(const Exprs& x, const Exprs& velocity, Expr h) {
  const auto velocity_at = [&](Expr length, const Exprs& slope) {
    return h.graph->substitute(velocity, x, x + scaled(length, slope));
  };
  const Exprs k2 = velocity_at(0.5 * h, velocity), k3 = velocity_at(0.5 * h, k2);
  const Exprs k4 = velocity_at(h, k3);
  return {x + scaled(h * (1.0 / 6), velocity + scaled(2.0, k2 + k3) + k4), k2, k3, k4};
}

}  // namespace levysde
