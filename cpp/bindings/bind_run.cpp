#include <pybind11/complex.h>

#include "callback.hpp"
#include "levysde/engine/draw.hpp"
#include "levysde/engine/parallel.hpp"
#include "levysde/engine/run.hpp"
#include "views.hpp"

namespace levysde::bindings {
namespace {

void raise_pending_signal() {
  if (PyErr_CheckSignals() != 0) throw py::error_already_set();
}

// Sources, or an array of given increments.
Increments to_increments(const py::object& noise) {
  if (py::isinstance<py::array>(noise)) return Increments(view_of<const double>(noise));
  const auto sources = noise.cast<std::vector<std::shared_ptr<Source>>>();
  return Increments(std::vector<SourcePtr>(sources.begin(), sources.end()));
}

using Ids = std::vector<NodeId>;
using Assignments = std::vector<std::tuple<Ids, Ids, std::optional<NodeId>, std::uint32_t, int>>;
using Levels = std::vector<std::tuple<Scheme, std::uint64_t, std::array<Assignments, 7>>>;

Updates to_updates(Graph& graph, const Assignments& assignments) {
  Updates updates;
  for (const auto& [targets, values, condition, max_rounds, access] : assignments) {
    Update& update = updates.emplace_back();
    for (const NodeId id : targets) update.targets.push_back(graph[id]);
    for (const NodeId id : values) update.values.push_back(graph[id]);
    if (condition) update.repeat_while = graph[*condition];
    update.max_rounds = max_rounds;
    update.access = static_cast<Update::Access>(access);
  }
  return updates;
}

std::unique_ptr<Run> make_run(const py::object& brownian, const py::object& levy,
                              const py::list& observers, const Equation& equation,
                              std::tuple<double, double, std::uint64_t> grid, const Levels& levels,
                              const std::vector<std::shared_ptr<Source>>& sequences,
                              std::uint64_t key, std::uint32_t ensemble, const py::array& states,
                              std::uint64_t first_path, std::uint64_t first_step,
                              std::size_t n_history, bool fresh, bool recoverable,
                              std::size_t threads, std::shared_ptr<Plan> plan) {
  const auto [start, end, n_steps] = grid;
  const Strided<const double> rows = view_of<const double>(states);
  Problem problem{equation,
                  {start, end, n_steps},
                  {},
                  to_increments(brownian),
                  to_increments(levy),
                  key,
                  ensemble,
                  observers.cast<std::vector<std::shared_ptr<Observer>>>(),
                  rows.shape[2] - std::min(rows.shape[2], equation.dim()),
                  {sequences.begin(), sequences.end()},
                  n_history};
  Graph& graph = *equation.graph;
  for (const auto& [scheme, stride, rules] : levels) {
    const auto list = [&, &rules = rules](int k) { return to_updates(graph, rules[k]); };
    problem.levels.push_back(
        {scheme, stride, {list(0), list(1), list(2), list(3), list(4), list(5), list(6)}});
  }
  const Poller poller(raise_pending_signal);
  return std::make_unique<Run>(std::move(problem),
                               Start{rows, first_path, first_step, fresh, recoverable}, threads,
                               std::move(plan));
}

// As tuples, since they are the keys of a cache.
py::list listings_of(const Run& run) {
  py::list all;
  for (const Listing& listing : run.listings()) {
    py::tuple lines(listing.lines.size());
    for (std::size_t k = 0; k < listing.lines.size(); ++k)
      lines[k] =
          py::make_tuple(listing.lines[k].name, py::tuple(py::cast(listing.lines[k].operands)));
    all.append(py::make_tuple(listing.width, listing.along_time, lines));
  }
  return all;
}

void use_machine_code(Run& run, const std::vector<std::uintptr_t>& addresses, const py::object&) {
  std::vector<MachineCode::Function> functions;
  for (const std::uintptr_t address : addresses)
    functions.push_back(reinterpret_cast<MachineCode::Function>(address));
  run.use_machine_code(functions);
}

std::uint64_t advance_run(Run& run, std::uint64_t target, const py::function& report) {
  const Poller poller([&] {
    const WithGil gil;
    raise_pending_signal();
    call_python(report, run.outcomes().path_steps.load());
  });
  const WithoutGil unlocked;
  run.advance(target);
  return run.outcomes().incidents;
}

template <class T>
py::array_t<T> copy_of(const void* values, std::vector<std::size_t> shape) {
  return py::array_t<T>(shape, static_cast<const T*>(values));
}

}  // namespace

void bind_run(py::module_& module) {
  using namespace py::literals;
  module.attr("MAX_PATHS") = kMaxPaths;
  module.attr("MAX_ENSEMBLES") = kMaxEnsembles;

  module.attr("MAX_CARRIED") = kMaxCarried;
  module.attr("LANES") = packet_size();
  module.attr("FUSED_MULTIPLY_ADD") = kernels().fuses_multiply_add;

  py::class_<Scheme>(module, "Scheme")
      .def_readonly("name", &Scheme::name)
      .def_readonly("strong_order", &Scheme::strong_order)
      .def_readonly("weak_order", &Scheme::weak_order)
      .def_readonly("returns_after_jumps", &Scheme::returns_after_jumps)
      .def_readonly("needs_commuting_noise", &Scheme::needs_commuting_noise)
      .def("amplification",
           [](const Scheme& scheme, Complex z) { return scheme.amplification(z); });
  module.def("named_schemes", &named_schemes);
  module.def("theta_scheme", &theta_scheme);
  module.def("truncated_scheme", &truncated_scheme);
  module.def("adaptive_scheme", [](double rtol, std::vector<double> atol, Ids strains, Ids halts) {
    return adaptive_scheme({rtol, std::move(atol), std::move(strains), std::move(halts)});
  });

  ExternalClass<Draw>(module, "Draw")
      .def(py::init<std::uint32_t>())
      .def(py::pickle([](const Draw& self) { return py::make_tuple(self.column()); },
                      [](const py::tuple& state) { return Draw(state[0].cast<std::uint32_t>()); }));

  py::class_<Plan, std::shared_ptr<Plan>>(module, "Plan");
  py::class_<Run>(module, "Run")
      .def(py::init(&make_run), py::kw_only(), "brownian"_a, "levy"_a, "observers"_a, "equation"_a,
           "grid"_a, "levels"_a, "sequences"_a, "key"_a, "ensemble"_a, "states"_a, "first_path"_a,
           "first_step"_a, "n_history"_a, "fresh"_a, "recoverable"_a, "threads"_a, "plan"_a,
           py::keep_alive<1, 2>(), py::keep_alive<1, 3>(), py::keep_alive<1, 4>())
      .def("plan", [](const Run& run) { return std::const_pointer_cast<Plan>(run.plan()); })
      .def("instructions", [](const Run& run) { return run.plan()->step_instructions; })
      .def("calls_back", [](const Run& run) { return run.plan()->needs.callback; })
      .def("dim", &Run::dim)
      .def("n_live", &Run::n_live)
      .def("listings", &listings_of)
      .def("use_machine_code", &use_machine_code, py::keep_alive<1, 3>())
      .def("advance", &advance_run)
      .def("select",
           [](Run& run, const py::array_t<std::int64_t, py::array::c_style>& indices) {
             run.select(indices.data(), static_cast<std::size_t>(indices.size()));
           })
      .def("set_states",
           [](Run& run, const py::array& states) { run.set_states(view_of<const double>(states)); })
      .def("release_threads", [](Run& run) { run.pool().release(); })
      .def("step", &Run::step)
      .def("n_paths", &Run::n_paths)
      .def("use_scalar_code", &Run::use_scalar_code)
      .def("has_machine_code", &Run::has_machine_code)
      .def("copy_states",
           [](const Run& run, py::array out) { run.copy_states(view_of<double>(out)); })
      .def("take_visits",
           [](Run& run) {
             const std::vector<double> places = run.visits().take();
             const std::size_t width = run.visits().width();
             return copy_of<double>(places.data(), {places.size() / width, width});
           })
      .def("path_steps", [](const Run& run) { return run.outcomes().path_steps.load(); })
      .def("status",
           [](const Run& run) {
             return copy_of<std::uint8_t>(run.outcomes().status.data(), {run.n_paths()});
           })
      .def("failed_step",
           [](const Run& run) {
             return copy_of<std::int64_t>(run.outcomes().failed_step.data(), {run.n_paths()});
           })
      .def("several_roots_step",
           [](const Run& run) {
             return copy_of<std::int64_t>(run.outcomes().several_roots_step.data(),
                                          {run.n_paths()});
           })
      .def("last_state", [](const Run& run) {
        return copy_of<double>(run.outcomes().last_state.data(), {run.n_paths(), run.n_rows()});
      });
}

}  // namespace levysde::bindings
