// What to simulate, and what to watch.
#pragma once

#include "levysde/engine/grid.hpp"
#include "levysde/engine/increments.hpp"
#include "levysde/engine/observer.hpp"
#include "levysde/solver/scheme.hpp"

namespace levysde {

// A readout names carried row j of a level as level * kMaxCarried + j.
inline constexpr std::size_t kMaxCarried = 1 << 16;

// What a level does beside its scheme: walls, events and statistics. A rule fails its path by
// putting a Status in work row 0; the other work rows are free for it to use.
struct Rules {
  Updates start;     // before the first step of a fresh run
  Updates gather;    // on a coarse level, at each of the finest steps, with that step's noise
  Updates after;     // after each of the level's own steps
  Updates selected;  // when the paths have been replaced by copies
  Updates assigned;  // when their states have been set
  // Before each of the level's steps, in turn: the targets get the values' means over all live
  // paths, which therefore move in step. A path whose value is not finite fails.
  Updates averaged;
  Updates within;  // after each substep and each jump, or else after each step and before `after`
};

// The times at which rules act outside a step.
enum Occasion : std::size_t { kStart, kSelected, kAssigned, kOccasions };

// One discretisation. All levels see one noise path: a step takes the sum of `stride` increments.
struct Level {
  Scheme scheme;
  std::uint64_t stride = 1;
  Rules rules = {};
};

struct Problem {
  Equation equation;
  Grid grid;
  std::vector<Level> levels;  // by increasing stride, from 1
  Increments brownian;        // over grid.dt()
  Increments levy;
  std::uint64_t key = 0;
  std::uint32_t ensemble = 0;
  std::vector<std::shared_ptr<Observer>> observers;
  std::size_t n_carried = 0;         // rows that each level keeps beside its state
  std::vector<SourcePtr> sequences;  // the law of each column of `Draw`; null for uniform
  std::size_t n_history = 0;         // how many of the carried rows are Input::history
  bool single_steps = false;         // so that the odd step's noise is kept, and not drawn again
};

}  // namespace levysde
