#include "levysde/model/linearisation.hpp"

#include <cmath>

namespace levysde {
namespace {

constexpr std::size_t kSmallSystem = 36;
constexpr double kMostVisits = 600'000;  // of a node, by the derivatives of all rows together

bool is_wide(const Graph& graph, NodeId site) {
  const Call& call = graph.calls()[graph.nodes()[site].operands[0]];
  return call.arguments.size() * call.n_results > kSmallSystem * kSmallSystem;
}

// The nodes to stop at. Each row is differentiated through all that lies below it, so work under a
// shared node is repeated for each of its users.
std::vector<bool> choose_cuts(const Graph& graph, const Exprs& functions) {
  const std::vector<NodeId> order = graph.reachable(functions);
  std::vector<bool> cut(graph.nodes().size());
  const std::size_t dim = functions.size();
  if (dim == 1 || (dim <= kSmallSystem && dim * order.size() <= kMostVisits)) return cut;
  std::vector<double> users(cut.size()), below(cut.size());
  for (const NodeId id : order) graph.for_each_operand(id, [&](NodeId used) { ++users[used]; });
  for (const double most_repeated : {2048, 128, 0}) {
    double visits = 0;
    for (const NodeId id : order) {
      const Node& node = graph.nodes()[id];
      if (!node.reads(Input::state)) continue;
      double size = 1;
      graph.for_each_operand(id, [&](NodeId operand) { size += below[operand]; });
      cut[id] = arity(node.op) > 0 && (users[id] - 1) * size > most_repeated;
      const bool ends_here = cut[id] || (node.op == Op::call && is_wide(graph, id));
      visits += ends_here ? size : 0;
      below[id] = ends_here ? 1 : size;
    }
    for (const Expr& function : functions) visits += below[function.id];
    if (visits <= kMostVisits) break;
  }
  return cut;
}

}  // namespace

Linearisation linearise(const Exprs& functions, const Domain& domain) {
  Graph& graph = *functions[0].graph;
  const std::vector<bool> cut = choose_cuts(graph, functions);
  Linearisation found{graph.inputs(Input::state, functions.size()), {}, {}};

  // While the rows are differentiated, an auxiliary poses as a further component of the state.
  Exprs formulae;
  const auto add_variable = [&](Expr value, Expr formula) {
    found.variables.push_back(value);
    formulae.push_back(formula);
    return graph.input(Input::state, found.variables.size() - 1);
  };
  const auto call_of = [&](Expr result) {
    return graph.calls()[graph.nodes()[result.node().operands[0]].operands[0]];
  };
  std::map<NodeId, Exprs> results;
  const Exprs rows = graph.rewrite(functions, [&](Expr original, Expr remade) {
    const Node node = original.node();
    if (cut[original.id]) return add_variable(original, remade);
    if (node.op != Op::result || !node.reads(Input::state) || !is_wide(graph, node.operands[0]))
      return remade;
    Exprs& own = results[node.operands[0]];
    if (own.empty()) {
      const Call call = call_of(original), changed = call_of(remade);
      found.calls.push_back(
          {call.function, found.variables.size(), call.arguments.size(), call.n_results});
      Exprs arguments;
      for (std::size_t j = 0; j < call.arguments.size(); ++j) {
        arguments.push_back(graph[call.arguments[j]]);
        add_variable(arguments[j], graph[changed.arguments[j]]);
      }
      for (const Expr& result : graph.call(call.function, arguments, call.n_results))
        own.push_back(add_variable(result, graph.constant(0)));
    }
    return own[node.operands[1]];
  });

  Domain wider = domain;
  wider.low.resize(found.variables.size(), -INFINITY);
  wider.high.resize(found.variables.size(), INFINITY);
  found.slopes = jacobian(joined(rows, formulae), wider, Differences::forward);
  if (formulae.empty()) return found;
  const Exprs values = graph.substitute_state(values_of(found.slopes), found.variables);
  for (std::size_t k = 0; k < values.size(); ++k) found.slopes[k].value = values[k];
  return found;
}

}  // namespace levysde
