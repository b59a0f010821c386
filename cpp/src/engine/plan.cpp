#include "levysde/engine/plan.hpp"

#include <stdexcept>

namespace levysde {
namespace {

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(what);
}

void check(const Problem& problem) {
  const Grid& grid = problem.grid;
  require(grid.n_steps >= 1 && grid.n_steps <= kMaxSteps && grid.dt() > 0,
          "the grid needs 1 to 2^39 forward steps");
  require(problem.brownian.columns() == problem.equation.n_brownian &&
              problem.levy.columns() == problem.equation.n_levy,
          "the increments must have one column for each of the equation's noises");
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

}  // namespace

Plan::Plan(Problem given) : problem(std::move(given)) {
  check(problem);
  const Equation& equation = problem.equation = problem.equation.working_copy();
  const std::size_t dim = equation.dim(), n_levels = problem.levels.size();
  block_rows = n_levels * dim;

  TimeColumns finest(*equation.graph);
  const std::array<std::size_t, kInputKinds> extents{
      block_rows,      dim, 0, equation.n_brownian, equation.n_levy, 1, 0, 0, equation.n_brownian,
      equation.n_levy, 0};
  for (const auto& observer : problem.observers) {
    Exprs readout;
    for (const NodeId id : observer->readout()) readout.push_back((*equation.graph)[id]);
    require(!readout.empty(), "a readout needs at least one expression");
    const Tape& tape = readouts.emplace_back(readout, &finest);
    for (std::size_t kind = 0; kind < kInputKinds; ++kind) {
      require(tape.extent(static_cast<Input>(kind)) <= extents[kind],
              "a readout reads an input that the run lacks");
    }
    needs = needs | tape.needs().plus_rows(readout.size());
  }

  for (const Level& level : problem.levels) {
    TimeColumns columns = stages.empty() ? finest : TimeColumns(*equation.graph);
    const Grid own{problem.grid.start, problem.grid.end, problem.grid.n_steps / level.stride};
    Stepper stepper(equation, level.scheme, own.dt(), columns);
    needs = needs | stepper.needs();
    std::size_t parent = stages.size();
    while (parent > 0 && level.stride % stages[--parent].stride != 0) {
    }
    stages.push_back({std::move(stepper), level.stride, parent, block_rows, TimeTable(columns)});
    if (stages.size() > 1) block_rows += n_noises();
  }

  totals_row = block_rows;
  if (reads(Input::B) || reads(Input::L)) block_rows += n_noises();
  if (reads(Input::uniform)) uniform = Increments({uniform_source()});
}

bool Plan::reads(Input kind) const {
  return std::any_of(readouts.begin(), readouts.end(),
                     [=](const Tape& tape) { return tape.extent(kind) > 0; });
}

Observer::Lanes Plan::lanes() const {
  auto strictest = Observer::Lanes::any;
  for (const auto& observer : problem.observers) strictest = std::max(strictest, observer->lanes());
  return strictest;
}

void Plan::open_window(std::uint64_t first, std::uint64_t last) {
  for (Stage& stage : stages) {
    stage.first_time = first / stage.stride;
    stage.times.fill(last / stage.stride - stage.first_time + 1, [&](std::size_t k) {
      return problem.grid.time((stage.first_time + k) * stage.stride);
    });
  }
}

}  // namespace levysde
