// The first stage of the implicit solve: plain Newton across all lanes.
#pragma once

#include "levysde/solver/implicit_equation.hpp"
#include "levysde/solver/update.hpp"

namespace levysde {

// Both leave the root in the state, or something that isn't finite where they can't vouch for one.
// They use a few work rows from `first_free` on.

// In every lane, starting from r.
Updates newton(const ImplicitEquation& equation, std::size_t first_free);

// In the lanes where `wanted` is positive, starting from the state. The others cost one test.
Updates newton_where(Expr wanted, const ImplicitEquation& equation, std::size_t first_free);

}  // namespace levysde
