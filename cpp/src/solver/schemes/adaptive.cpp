// Chooses each path's substeps by halving and doubling, and lets the rules follow them.
#include <utility>

#include "levysde/solver/clock.hpp"
#include "levysde/solver/rosenbrock.hpp"
#include "levysde/solver/status.hpp"
#include "levysde/solver/substep.hpp"

namespace levysde {
namespace {

constexpr double kLastIndex = 0x1p44;  // beyond it, a shorter substep would not move the time
constexpr double kLeastWidth = 0x1p-960;
constexpr double kMostEffort = 0x1p23;  // attempts in a stretch
// A break in a coefficient may be too sharp for any substep. Each uses up this many attempts.
constexpr double kEffortOfABreak = 0x1p15;
constexpr double kRoomToDouble = 0.22;
constexpr double kInstant = 0x1p-100;    // the part of a grid step that rules see a jump take
constexpr std::size_t kRowsOfRules = 8;  // the first work rows are theirs

Expr largest_of(const std::vector<NodeId>& nodes, const Clock& clock, const Exprs& more = {}) {
  Graph& graph = *clock.dt.graph;
  Exprs values;
  for (const NodeId id : nodes) values.push_back(graph[id]);
  if (values.empty()) return graph.constant(0);
  return reduce(Op::maximum, clock.bind(values, clock.start, more));
}

// With t at the end of the grid step.
Clock clock_of_jump(Graph& graph, double spacing) {
  const Expr t = graph.time(), dt = graph.constant(spacing), one = graph.constant(1);
  return {kInstant * dt, t - 0.5 * dt, dt, t - dt, one, one, one / kInstant};
}

Updates only_where(Expr test, Updates updates) {
  for (Update& update : updates) {
    if (update.repeat_while) {
      update.repeat_while = where(test, *update.repeat_while, 0);
      continue;
    }
    for (std::size_t k = 0; k < update.values.size(); ++k)
      update.values[k] = where(test, update.values[k], update.targets[k]);
  }
  return updates;
}

Updates with_zeros(Input kind, std::size_t count, Updates updates) {
  for (Update& update : updates) {
    Graph& graph = *update.targets[0].graph;
    const Exprs leaves = graph.inputs(kind, count), zeros(count, graph.constant(0));
    update.values = graph.substitute(update.values, leaves, zeros);
    if (update.repeat_while)
      update.repeat_while = graph.substitute({*update.repeat_while}, leaves, zeros)[0];
  }
  return updates;
}

// After a rejection it is narrowed by as much as the strain asks for. After an easy substep it is
// doubled, if that keeps it among the halvings of the stretch.
Update next_substep(const Exprs& rows, Expr strain, Expr taken, Expr halted) {
  const Expr index = rows[kSubstepIndex], width = rows[kSubstepWidth], next = index + 1.0;
  Expr parts = index.graph->constant(16), part = index.graph->constant(1.0 / 16);
  for (const double count : {8.0, 4.0, 2.0}) {
    parts = where(strain <= count * count, index.graph->constant(count), parts);
    part = where(strain <= count * count, index.graph->constant(1 / count), part);
  }
  const Expr pair = 0.5 * next, rounded = (pair + 0x1p52) - 0x1p52;
  const Expr doubles = (strain < kRoomToDouble) * apply(Op::equal, pair, rounded);
  const Expr onward = where(next * width < 1.0, where(doubles, width + width, width), 0);
  const Expr effort = where(taken * (1.0 < strain), index.graph->constant(kEffortOfABreak), 1);
  return {{index, width, rows[kSubstepEffort]},
          {where(taken, where(doubles, pair, next), index * parts),
           where(taken, onward, where(halted, 0.0 * width, width * part)),
           rows[kSubstepEffort] + effort}};
}

}  // namespace

Scheme adaptive_scheme(Tolerance tolerance) {
  Scheme scheme{"adaptive", [](Step&) {}, [](Complex z) { return std::exp(z); }};
  scheme.weak_order = 2;
  scheme.returns_after_jumps = true;
  scheme.tolerance = std::move(tolerance);
  return scheme;
}

void write_substep(Step& step, const Tolerance& tolerance, const Updates& rules) {
  const Equation& equation = step.equation;
  Graph& graph = *equation.graph;
  const Exprs x = equation.state(), rows = graph.inputs(Input::substep, kSubstepRows);
  const Expr index = rows[kSubstepIndex], width = rows[kSubstepWidth], t = graph.time();
  const Expr zero = graph.constant(0), one = graph.constant(1), dt = graph.constant(step.dt);
  const double stretch = equation.jump.empty() ? 1 : 0.5;
  const Expr h = stretch * step.dt * width;
  const Expr before = rows[kSubstepOffset] + stretch * (index * width);
  const Expr after = 1.0 - before - stretch * width;  // the parts of the grid step on either side

  // Here t is the start of the grid step.
  const Clock clock{h, t + dt * before, dt, t, one, 0.0 < before, zero};
  const Attempt attempt = attempt_substep(equation, tolerance, clock.start, h, step.dt);
  const Exprs seen = joined(joined({graph.constant(tolerance.rtol)}, attempt.ahead),
                            scaled(tolerance.reach(), attempt.spread));
  Expr found = attempt.strain;
  if (!tolerance.strains.empty())
    found = maximum(found, largest_of(tolerance.strains, clock, seen));
  const Expr halt = largest_of(tolerance.halts, clock);
  const Expr is_shortest = maximum(kLastIndex <= index, width < kLeastWidth) * (0.0 < width);
  const Expr fits = maximum(found <= 1.0, is_shortest * (found < kInfinity));
  const Expr accepted = where(halt, zero, fits * (0.0 < width));
  Exprs moved;
  for (std::size_t i = 0; i < x.size(); ++i) moved.push_back(where(accepted, attempt.end[i], x[i]));
  step.work(kRowsOfRules);
  const Exprs kept = step.work(3);
  const Expr strain = kept[0], taken = kept[1], halted = halt.is(0) ? zero : kept[2];
  const Expr is_spent = (kMostEffort <= rows[kSubstepEffort]) * (0.0 < width);
  step.add({joined(x, kept), joined(moved, {found, accepted, halt})});

  // And here it is the end.
  step.advance_time();
  const Expr end = t - dt * after, fault = graph.input(Input::work, 0);
  const Clock past{h,   t - dt * (1.0 - before), dt,  where(after, t - dt, t),
                   one, clock.resumed,           zero};
  Updates updates =
      only_where(taken, with_zeros(Input::dL, equation.n_levy, past.bind(rules, end)));
  // A loop costs only its test while no path needs it.
  const Expr is_stuck =
      where(halted + fault, zero, maximum(is_spent, where(taken, zero, is_shortest)));
  updates.push_back({{fault}, graph.substitute({attempt.cause}, {t}, {t - dt}), is_stuck, 2});
  const Expr has_failed = apply(Op::not_equal, x[0], x[0]);
  updates.push_back(next_substep(rows, strain, taken, halted + has_failed));
  step.add_rules(updates);
}

Equation at_the_jump(Equation equation, const Tolerance& tolerance, double dt) {
  const Clock clock = clock_of_jump(*equation.graph, dt);
  const Expr halt = largest_of(tolerance.halts, clock);
  for (Entry& entry : equation.jump)
    entry.value = where(halt, 0.0 * halt, clock.bind(Exprs{entry.value}, clock.start)[0]);
  return equation;
}

void write_jump(Step& step, const Tolerance& tolerance, const Updates& rules) {
  const Equation& equation = step.equation;
  const Clock clock = clock_of_jump(*equation.graph, step.dt);
  Expr taken = apply(Op::equal, largest_of(tolerance.halts, clock), 0.0);
  step.advance_time();
  step.work(kRowsOfRules);
  if (!taken.constant()) {
    const Exprs row = step.work(1);
    step.add({row, {std::exchange(taken, row[0])}});
  }
  step.move(equation.state(), equation.levy_term());
  const Updates bound = clock.bind(rules, clock.start);
  step.add_rules(only_where(taken, with_zeros(Input::dB, equation.n_brownian, bound)));
}

}  // namespace levysde
