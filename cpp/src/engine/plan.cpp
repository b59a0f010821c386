#include "levysde/engine/plan.hpp"

#include <stdexcept>

#include "levysde/engine/draw.hpp"
#include "levysde/solver/substep.hpp"

namespace levysde {
namespace {

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(what);
}

void check(const Problem& problem) {
  const Grid& grid = problem.grid;
  require(grid.n_steps >= 1 && grid.n_steps <= kMaxSteps && grid.dt() > 0,
          "the grid needs 1 to 2^39 forward steps");
  require(problem.ensemble < kMaxEnsembles, "the ensemble must be below 64");
  require(!problem.levels.empty() && problem.levels[0].stride == 1,
          "the first level must have stride 1");
  std::uint64_t finer = 1;
  for (const Level& level : problem.levels) {
    require(level.stride >= finer && grid.n_steps % level.stride == 0,
            "strides must increase, and divide the number of steps");
    finer = level.stride;
  }
}

// The same updates in a copy of their graph.
Updates moved_to(Graph& graph, Updates updates) {
  for (Update& update : updates) {
    for (Expr& target : update.targets) target = graph[target.id];
    for (Expr& value : update.values) value = graph[value.id];
    if (update.repeat_while) update.repeat_while = graph[update.repeat_while->id];
  }
  return updates;
}

// Rules run at a level's own grid points, and gather at those of the finest between them.
Clock clock_of(const Level& level, const Grid& own, Graph& graph) {
  const Expr t = graph.time(), dt = graph.constant(own.dt());
  const Expr begun =
      apply(Op::ceil, (t - own.start) / dt - 0.5 / static_cast<double>(level.stride));
  return {dt,
          own.start + maximum(begun - 1.0, 0.0) * dt,
          dt,
          t,
          graph.constant(level.scheme.tolerance.has_value()),
          graph.constant(0),
          graph.constant(1)};
}

}  // namespace

Plan::Plan(const Problem& problem)
    : dim(problem.equation.dim()),
      n_carried(problem.n_carried),
      n_brownian(problem.equation.n_brownian),
      n_levy(problem.equation.n_levy) {
  check(problem);
  const Equation equation = problem.equation.working_copy();
  Graph& graph = *equation.graph;
  seed_draws(graph, problem);

  for (std::uint32_t i = 0; i < dim; ++i) trajectory_rows.push_back({Input::state, i});
  TimeColumns finest(graph);
  const Clock clock = clock_of(problem.levels[0], problem.grid, graph);
  for (const auto& observer : problem.observers)
    add_readout(*observer, clock, finest, problem.levels.size());
  require(!keeps_previous || !problem.levels[0].scheme.tolerance,
          "under substeps a readout can't read the previous state");
  for (const Level& level : problem.levels) {
    const Grid own{problem.grid.start, problem.grid.end, problem.grid.n_steps / level.stride};
    add_stage(level, equation, own, stages.empty() ? finest : TimeColumns(graph));
  }
}

void Plan::add_readout(const Observer& observer, const Clock& clock, TimeColumns& columns,
                       std::size_t n_levels) {
  Graph& graph = *clock.dt.graph;
  Exprs values;
  for (const NodeId id : observer.readout()) values.push_back(graph[id]);
  require(!values.empty(), "a readout needs at least one expression");
  values = graph.rewrite(clock.bind(values, graph.time()), [&](Expr original, Expr remade) {
    const Node node = original.node();
    if (node.op != Op::input || !node.reads(Input::carried)) return remade;
    const std::size_t index = Row::of(node).index;
    return graph.input(Input::carried, index / kMaxCarried * n_carried + index % kMaxCarried);
  });
  Readout& readout =
      readouts.emplace_back(Readout{Tape(values, &columns), {}, observer.waits_for_signal()});
  RowSet rows;
  rows.add(readout.tape.program().inputs());
  require(rows.extent(Input::work) == 0, "a readout can't read work rows");
  admit(rows, n_levels);
  keeps_previous |= rows.extent(Input::previous) > 0;
  lanes = std::max(lanes, observer.lanes());
  needs = needs | readout.tape.needs().plus_rows(values.size());

  const auto is_row = [](Expr value) { return value.node().op == Op::input; };
  if (!observer.follows_trajectories() || !std::all_of(values.begin(), values.end(), is_row))
    return;
  readout.in_trajectory.emplace();
  for (const Expr& value : values) {
    const Row row = Row::of(value.node());
    const bool is_listed = row.kind == Input::state && row.index < dim;
    readout.in_trajectory->push_back(is_listed ? row.index : trajectory_rows.size());
    if (!is_listed) trajectory_rows.push_back(row);
  }
}

void Plan::add_stage(const Level& level, const Equation& equation, const Grid& own,
                     TimeColumns columns) {
  Graph& graph = *equation.graph;
  const Clock clock = clock_of(level, own, graph);
  const auto stepper_of = [&](Step& step) {
    Stepper stepper(step, columns);
    admit(stepper.rows(), 1);
    needs = needs | stepper.needs();
    step_instructions = std::max(step_instructions, stepper.instructions());
    return stepper;
  };
  const auto compiled = [&](const Scheme* scheme, const Updates& updates) {
    Step step(equation, own.dt());
    if (scheme) scheme->write(step);
    step.advance_time();
    step.add_rules(clock.bind(moved_to(graph, updates), graph.time()));
    return stepper_of(step);
  };
  const auto if_any = [&](const Updates& updates) {
    return updates.empty() ? std::nullopt : std::optional(compiled(nullptr, updates));
  };
  std::size_t parent = stages.size();
  while (parent > 0 && level.stride % stages[--parent].stride != 0) {
  }
  const Rules& rules = level.rules;
  std::vector<Average> averages;
  for (const Update& update : moved_to(*equation.graph, rules.averaged)) {
    Average& average = averages.emplace_back(Average{Tape(update.values, &columns), {}});
    for (const Expr& target : update.targets) average.targets.push_back(Row::of(target.node()));
    needs = needs | average.values.needs().plus_rows(update.values.size());
    lanes = Observer::Lanes::grouped;
  }
  Updates after = rules.after;
  std::optional<Stepper> substep, jump;
  if (const auto& tolerance = level.scheme.tolerance) {
    const Equation midway = at_the_jump(equation, *tolerance, own.dt());
    Step moving(equation, own.dt()), jumping(midway, own.dt());
    write_substep(moving, *tolerance, moved_to(graph, rules.within));
    substep = stepper_of(moving);
    if (!equation.jump.empty()) {
      write_jump(jumping, *tolerance, moved_to(graph, rules.within));
      jump = stepper_of(jumping);
    }
  } else {
    after.insert(after.begin(), rules.within.begin(), rules.within.end());
  }
  // The table comes last, when the steps have named all its columns.
  stages.push_back({compiled(&level.scheme, after),
                    {if_any(rules.start), if_any(rules.selected), if_any(rules.assigned)},
                    level.scheme.tolerance ? std::nullopt : if_any(rules.gather),
                    std::move(substep),
                    std::move(jump),
                    std::move(averages),
                    level.stride,
                    parent,
                    TimeTable(columns)});
}

void Plan::admit(const RowSet& rows, std::size_t n_levels) {
  n_uniforms = std::max(n_uniforms, rows.extent(Input::uniform));
  for (const Row row : rows.rows()) reads_first_uniform |= row == Row{Input::uniform, 0};
  require(rows.extent(Input::state) <= n_levels * dim && rows.extent(Input::previous) <= dim &&
              rows.extent(Input::carried) <= n_levels * n_carried &&
              rows.extent(Input::dB) <= n_brownian && rows.extent(Input::dL) <= n_levy &&
              rows.extent(Input::clock) + rows.extent(Input::stand_in) == 0 &&
              rows.extent(Input::path) <= 1 && n_uniforms <= kFirstSequenceColumn,
          "an expression reads an input that the run lacks");
}

}  // namespace levysde
