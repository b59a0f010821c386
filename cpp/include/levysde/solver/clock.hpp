// What rules may ask about the step that they follow. These are the leaves of Input::clock, and
// the plan binds them: to numbers under a fixed step, and to each path's own rows under substeps.
#pragma once

#include "levysde/solver/update.hpp"

namespace levysde {

// In the order of the leaves, which levysde.model.clock repeats.
struct Clock {
  Expr dt;          // the length of the step or substep
  Expr start;       // the time at which it began
  Expr spacing;     // of the level's grid
  Expr grid_point;  // the time of the last one reached
  Expr divided;     // 1 if the scheme takes substeps
  Expr resumed;     // 1 if an earlier substep has been taken since the last grid point
  Expr levy_rate;   // the time that dL covers, divided by dt

  // With the leaves replaced, and t by `time`. `more` are the values of any further leaves.
  Exprs bind(const Exprs& values, Expr time, const Exprs& more = {}) const {
    const Exprs facts = joined({dt, start, spacing, grid_point, divided, resumed, levy_rate}, more);
    Graph& graph = *time.graph;
    return graph.substitute(values,
                            joined(graph.inputs(Input::clock, facts.size()), {graph.time()}),
                            joined(facts, {time}));
  }

  Updates bind(Updates updates, Expr time) const {
    for (Update& update : updates) {
      update.values = bind(update.values, time);
      if (update.repeat_while) update.repeat_while = bind(Exprs{*update.repeat_while}, time)[0];
    }
    return updates;
  }
};

}  // namespace levysde
