// The adaptive scheme's two Steps: an attempt at a substep, and the jump in the middle of a grid
// step. The continuous motion runs over a stretch: the whole grid step, or its halves around a
// jump.
#pragma once

#include "levysde/solver/scheme.hpp"

namespace levysde {

// The rows of Input::substep. A path is to try the part of its stretch from index * width to
// (index + 1) * width. The width is a power of 2, and 0 once the stretch is done.
enum SubstepRow : std::uint32_t {
  kSubstepIndex,
  kSubstepWidth,
  kSubstepEffort,  // what the stretch has cost so far
  kSubstepOffset,  // where the stretch begins, as a part of the grid step
  kSubstepRows,
};

// `rules` follow each substep that is accepted, and the jump.
void write_substep(Step& step, const Tolerance& tolerance, const Updates& rules);
// The step of a jump takes this equation, whose jump coefficient is that of the middle of the step.
Equation at_the_jump(Equation equation, const Tolerance& tolerance, double dt);
void write_jump(Step& step, const Tolerance& tolerance, const Updates& rules);

}  // namespace levysde
