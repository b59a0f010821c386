// Chooses the points at which a compiled function is compared with the user's own: some that a run
// visited, and some beside them that take each of the function's branches.
#pragma once

#include "levysde/model/graph.hpp"

namespace levysde {

using Arguments = std::vector<double>;  // of one call: the time, and then the state

// `sides` are those of the comparisons that select branches, in pairs. `low` and `high` bound the
// span and the domain. Branches are sought at any time, and beyond the visited states by `reach`
// times the width of their range. The effort grows with the run's `work`, in path-steps.
std::vector<Arguments> points_to_compare(const Exprs& sides, std::vector<Arguments> visited,
                                         const Arguments& low, const Arguments& high, double work,
                                         double reach);

}  // namespace levysde
