#include "callback.hpp"
#include "levysde/model/coverage.hpp"
#include "levysde/model/equation.hpp"
#include "levysde/model/evaluator.hpp"
#include "levysde/model/flow.hpp"
#include "levysde/model/time_table.hpp"

namespace levysde::bindings {
namespace {

using Ids = std::vector<NodeId>;
using IdArray = py::array_t<std::int64_t, py::array::c_style | py::array::forcecast>;
using Entries = std::vector<std::tuple<std::size_t, std::size_t, NodeId>>;

Exprs to_exprs(Graph& graph, const Ids& ids) {
  Exprs expressions;
  for (const NodeId id : ids) expressions.push_back(graph[id]);
  return expressions;
}

Ids to_ids(const Exprs& expressions) {
  Ids ids;
  for (const Expr& expression : expressions) ids.push_back(expression.id);
  return ids;
}

SparseMatrix to_matrix(Graph& graph, const Entries& entries) {
  SparseMatrix matrix;
  for (const auto& [row, column, id] : entries) matrix.push_back({row, column, graph[id]});
  return matrix;
}

// For sending to a process with the same version of the package; not a stored format.
py::tuple dump_graph(const Graph& graph) {
  py::list calls;
  for (const Call& call : graph.calls()) {
    calls.append(py::make_tuple(std::const_pointer_cast<External>(call.function), call.arguments,
                                call.n_results));
  }
  const py::bytes nodes(reinterpret_cast<const char*>(graph.nodes().data()),
                        graph.nodes().size() * sizeof(Node));
  return py::make_tuple(LEVYSDE_VERSION, nodes, calls);
}

Graph load_graph(const py::tuple& state) {
  if (const auto version = state[0].cast<std::string>(); version != LEVYSDE_VERSION) {
    throw std::invalid_argument("This model was traced by levysde " + version + ", but this is " +
                                LEVYSDE_VERSION ". Install one version on every worker.");
  }
  const auto bytes = state[1].cast<std::string>();
  std::vector<Node> nodes(bytes.size() / sizeof(Node));
  std::copy_n(bytes.data(), nodes.size() * sizeof(Node), reinterpret_cast<char*>(nodes.data()));
  std::vector<Call> calls;
  for (const py::handle item : state[2]) {
    auto [function, arguments, n_results] =
        item.cast<std::tuple<std::shared_ptr<External>, Ids, std::size_t>>();
    calls.push_back({function, arguments, n_results});
  }
  return Graph::restore(std::move(nodes), std::move(calls));
}

template <class Make>
IdArray ids_like(const py::array& model, Make make) {
  IdArray ids(std::vector<py::ssize_t>(model.shape(), model.shape() + model.ndim()));
  std::int64_t* const out = ids.mutable_data();
  for (py::ssize_t i = 0, size = ids.size(); i < size; ++i) out[i] = make(i).id;
  return ids;
}

IdArray apply_each(Graph& graph, Op op, const py::args& given) {
  std::vector<IdArray> arrays;
  std::vector<const std::int64_t*> ids;
  for (const py::handle array : py::module_::import("numpy").attr("broadcast_arrays")(*given)) {
    ids.push_back(arrays.emplace_back(array.cast<IdArray>()).data());
  }
  return ids_like(arrays.at(0), [&](py::ssize_t i) {
    std::array<Expr, 3> operands;
    for (std::size_t k = 0; k < ids.size(); ++k)
      operands.at(k) = graph[static_cast<NodeId>(ids[k][i])];
    return graph.apply(op, operands[0], operands[1], operands[2]);
  });
}

// A Python function is given the time, unless its arguments are functions of time themselves: it
// then serves many times in one call.
Ids call_function(Graph& graph, const py::object& function, const Ids& ids, std::size_t n_results) {
  Exprs arguments = to_exprs(graph, ids);
  if (py::isinstance<External>(function)) {
    return to_ids(graph.call(function.cast<std::shared_ptr<External>>(), arguments, n_results));
  }
  const auto of_time = [](Expr e) { return e.node().reads_no_input(); };
  const bool takes_time = ids.empty() || !std::all_of(arguments.begin(), arguments.end(), of_time);
  if (takes_time) arguments.insert(arguments.begin(), graph.time());
  return to_ids(graph.call(std::make_shared<Callback>(function, takes_time), arguments, n_results));
}

Ids substitute_leaves(Graph& graph, const Ids& ids, const std::map<NodeId, NodeId>& changes) {
  Exprs leaves, values;
  for (const auto& [leaf, value] : changes)
    leaves.push_back(graph[leaf]), values.push_back(graph[value]);
  return to_ids(graph.substitute(to_exprs(graph, ids), leaves, values));
}

Entries sparse_derivatives(Graph& graph, const Ids& ids, const Ids& leaves) {
  Entries entries;
  for (const Entry& entry : derivatives(to_exprs(graph, ids), to_exprs(graph, leaves))) {
    entries.emplace_back(entry.row, entry.column, entry.value.id);
  }
  return entries;
}

std::pair<std::optional<Op>, Ids> describe(Graph& graph, NodeId id) {
  const Node node = graph[id].node();
  if (arity(node.op) == 0) return {};
  return {node.op, {node.operands.begin(), node.operands.begin() + arity(node.op)}};
}

Ids dense_jacobian(Graph& graph, const Ids& ids, std::size_t dim) {
  Ids dense(ids.size() * dim, graph.constant(0).id);
  for (const Entry& entry : jacobian(to_exprs(graph, ids), {}, Differences::central)) {
    dense.at(entry.row * dim + entry.column) = entry.value.id;
  }
  return dense;
}

Array evaluate_nodes(Graph& graph, const Ids& ids, const Array& times, const Array& states) {
  if (times.ndim() != 1 || states.ndim() != 2 || states.shape(1) != times.shape(0)) {
    throw std::invalid_argument("times must have shape (n,) and states shape (d, n)");
  }
  Array values({static_cast<py::ssize_t>(ids.size()), times.shape(0)});
  evaluate(to_exprs(graph, ids), times.shape(0), times.data(), states.shape(0), states.data(),
           values.mutable_data());
  return values;
}

// Points are columns. Those with a value that is not finite are left out.
Array choose_points(Graph& graph, const Ids& sides, const Array& visited, const Arguments& low,
                    const Arguments& high, double work, double reach) {
  const auto given = visited.unchecked<2>();
  const auto width = static_cast<py::ssize_t>(low.size());
  if (given.shape(0) != width || high.size() != low.size() || sides.size() % 2)
    throw std::invalid_argument("lengths differ");
  std::vector<Arguments> points;
  for (py::ssize_t k = 0; k < given.shape(1); ++k) {
    Arguments point(width);
    bool finite = true;
    for (py::ssize_t i = 0; i < width; ++i) finite &= std::isfinite(point[i] = given(i, k));
    if (finite) points.push_back(std::move(point));
  }
  points = points_to_compare(to_exprs(graph, sides), std::move(points), low, high, work, reach);
  Array chosen({width, static_cast<py::ssize_t>(points.size())});
  for (py::ssize_t k = 0; k < chosen.size(); ++k)
    chosen.mutable_data()[k] = points[k % points.size()][k / points.size()];
  return chosen;
}

// The last `n_sums` formulae are summed over the points.
std::pair<Array, Array> run_evaluator(const Evaluator& evaluator, const std::vector<Array>& values,
                                      std::size_t n_sums) {
  if (n_sums > evaluator.n_outputs()) throw std::invalid_argument("too many sums");
  if (values.size() != evaluator.n_leaves()) throw std::invalid_argument("each leaf needs values");
  std::vector<Evaluator::Values> leaves;
  py::ssize_t count = 1;
  for (const Array& array : values) {
    leaves.push_back({array.data(), array.size() == 1});
    if (array.size() == 1) continue;
    if (count != 1 && count != array.size()) throw std::invalid_argument("lengths differ");
    count = array.size();
  }
  Array outputs({static_cast<py::ssize_t>(evaluator.n_outputs() - n_sums), count});
  Array sums(static_cast<py::ssize_t>(n_sums));
  evaluator.run(leaves, count, outputs.mutable_data(), n_sums, sums.mutable_data());
  return {outputs, sums};
}

Ids ito_correction(const std::shared_ptr<Graph>& graph, const Entries& diffusion, std::size_t dim) {
  Equation equation;
  equation.graph = graph;
  equation.drift = Exprs(dim, graph->constant(0));
  equation.diffusion = to_matrix(*graph, diffusion);
  for (const Entry& entry : equation.diffusion) {
    if (entry.row >= dim) throw std::invalid_argument("an entry lies outside the state");
    equation.n_brownian = std::max(equation.n_brownian, entry.column + 1);
  }
  return to_ids(equation.ito_correction());
}

Equation make_equation(const std::shared_ptr<Graph>& graph, const Ids& drift,
                       const Entries& diffusion, std::size_t n_brownian, const Entries& jump,
                       std::size_t n_levy, const Ids& given_jacobian, std::vector<double> low,
                       std::vector<double> high, bool marcus, bool stratonovich) {
  SparseMatrix slopes;
  for (std::size_t k = 0; k < given_jacobian.size() && !drift.empty(); ++k) {
    const Expr slope = (*graph)[given_jacobian[k]];
    if (!slope.is(0)) slopes.push_back({k / drift.size(), k % drift.size(), slope});
  }
  return {graph,       to_exprs(*graph, drift),           to_matrix(*graph, diffusion),
          n_brownian,  to_matrix(*graph, jump),           n_levy,
          slopes,      {std::move(low), std::move(high)}, marcus,
          stratonovich};
}

}  // namespace

void bind_graph(py::module_& module) {
  using namespace py::literals;
  module.attr("MAX_DIM") = kMaxDim;
  module.attr("MAX_NODES") = kMaxNodes;

  py::class_<Graph, std::shared_ptr<Graph>>(module, "Graph")
      .def(py::init<>())
      .def(py::pickle(&dump_graph, &load_graph))
      .def("constant", [](Graph& g, double value) { return g.constant(value).id; })
      .def("time", [](Graph& g) { return g.time().id; })
      .def("input",
           [](Graph& g, Input kind, std::uint32_t index) { return g.input(kind, index).id; })
      .def("apply",
           [](Graph& g, Op op, const py::args& ids) {
             std::array<Expr, 3> operands;
             for (std::size_t k = 0; k < ids.size(); ++k) operands.at(k) = g[ids[k].cast<NodeId>()];
             return g.apply(op, operands[0], operands[1], operands[2]).id;
           })
      .def("constants",
           [](Graph& g, const Array& values) {
             const double* const data = values.data();
             return ids_like(values, [&](py::ssize_t i) { return g.constant(data[i]); });
           })
      .def("apply_each", &apply_each)
      .def("call", &call_function)
      .def("constant_value", [](Graph& g, NodeId id) { return g[id].constant(); })
      .def("describe", &describe)
      .def("depends_on_time", [](Graph& g, NodeId id) { return g[id].node().timed; })
      .def("depends_on_input", [](Graph& g, NodeId id) { return !g[id].node().reads_no_input(); })
      .def("depends_on_state", [](Graph& g, NodeId id) { return g[id].node().depends_on_state(); })
      .def("reads", [](Graph& g, NodeId id, Input kind) { return g[id].node().reads(kind); })
      .def("substitute", &substitute_leaves)
      .def("substitute_state",
           [](Graph& g, const Ids& ids, const Ids& state) {
             return to_ids(g.substitute_state(to_exprs(g, ids), to_exprs(g, state)));
           })
      .def("derivatives", &sparse_derivatives)
      .def("jacobian", &dense_jacobian)
      .def("ito_correction", &ito_correction)
      .def("flow_step",
           [](Graph& g, const Ids& leaves, const Ids& velocity, NodeId h) {
             if (leaves.size() != velocity.size()) throw std::invalid_argument("lengths differ");
             return to_ids(flow_step(to_exprs(g, leaves), to_exprs(g, velocity), g[h]).end);
           })
      .def("points_to_compare", &choose_points)
      .def("evaluate", &evaluate_nodes);

  py::class_<Evaluator>(module, "Evaluator")
      .def(py::init([](Graph& g, const Ids& ids, const Ids& leaves) {
        return Evaluator(to_exprs(g, ids), to_exprs(g, leaves));
      }))
      .def("__call__",
           [](const Evaluator& e, const std::vector<Array>& values) {
             return run_evaluator(e, values, 0).first;
           })
      .def("with_sums", &run_evaluator);

  py::class_<Equation>(module, "Equation")
      .def(py::init(&make_equation), "graph"_a, py::kw_only(), "drift"_a, "diffusion"_a,
           "n_brownian"_a, "jump"_a, "n_levy"_a, "jacobian"_a, "low"_a, "high"_a, "marcus"_a,
           "stratonovich"_a);
}

}  // namespace levysde::bindings
