#include "levysde/model/polynomial.hpp"

#include <algorithm>

#include "levysde/model/algebra.hpp"
#include "levysde/model/simplify.hpp"

namespace levysde {
namespace {

constexpr int kLargestDegree = 64;

bool is_monomial(const Exprs& terms) {
  return std::count_if(terms.begin(), terms.end(), [](Expr term) { return !term.is(0); }) <= 1;
}

Exprs times(const Exprs& a, const Exprs& b, Expr zero) {
  Exprs terms(a.size() + b.size() - 1, zero);
  for (std::size_t i = 0; i < a.size(); ++i) {
    for (std::size_t j = 0; j < b.size(); ++j) terms[i + j] = terms[i + j] + a[i] * b[j];
  }
  return terms;
}

}  // namespace

std::optional<int> polynomial_degree(const Exprs& functions) {
  const Exprs roots = expand_powers(functions);
  const Graph& graph = *roots.at(0).graph;
  std::vector<int> degree(graph.nodes().size());
  int largest = 0;
  for (const NodeId id : graph.reachable(roots)) {
    const Node& node = graph.nodes()[id];
    if (!node.reads(Input::state)) continue;
    const auto of = [&](int k) { return degree[node.operands[k]]; };
    if (node.op == Op::input) {
      degree[id] = 1;
    } else if (node.op == Op::add || node.op == Op::subtract) {
      degree[id] = std::max(of(0), of(1));
    } else if (node.op == Op::multiply) {
      degree[id] = of(0) + of(1);
    } else if (node.op == Op::negative || (node.op == Op::divide && of(1) == 0)) {
      degree[id] = of(0);
    } else if (node.op == Op::where && of(0) == 0) {
      degree[id] = std::max(of(1), of(2));
    } else {
      return std::nullopt;
    }
    largest = std::max(largest, degree[id]);
    if (largest > kLargestDegree) return std::nullopt;
  }
  return largest;
}

bool multiplies_sums(const Exprs& functions) {
  const Exprs roots = expand_powers(functions);
  const Graph& graph = *roots.at(0).graph;
  std::vector<bool> is_sum(graph.nodes().size());
  for (const NodeId id : graph.reachable(roots)) {
    const Node& node = graph.nodes()[id];
    if (!node.reads(Input::state)) continue;
    int sums = 0;
    graph.for_each_operand(id, [&](NodeId operand) { sums += is_sum[operand]; });
    if (node.op == Op::multiply && sums == 2) return true;
    is_sum[id] = sums > 0 || node.op == Op::add || node.op == Op::subtract;
  }
  return false;
}

std::optional<Exprs> polynomial_coefficients(Expr function, std::size_t max_degree) {
  const auto degree = polynomial_degree({function});
  if (!degree || static_cast<std::size_t>(*degree) > max_degree) return std::nullopt;
  Graph& graph = *function.graph;
  const Expr root = expand_powers({function})[0], zero = graph.constant(0);
  std::map<NodeId, Exprs> terms;
  for (const NodeId id : graph.reachable({root})) {
    const Node node = graph.nodes()[id];
    const auto of = [&](int k) {
      Exprs padded = terms[node.operands[k]];
      padded.resize(*degree + 1, zero);
      return padded;
    };
    Exprs& result = terms[id];
    if (!node.reads(Input::state)) {
      result = {graph[id]};
    } else if (node.op == Op::input) {
      result = {zero, graph.constant(1)};
    } else if (node.op == Op::negative) {
      result = scaled(-1.0, of(0));
    } else if (node.op == Op::add || node.op == Op::subtract) {
      result = of(0) + scaled(node.op == Op::add ? 1.0 : -1.0, of(1));
    } else if (node.op == Op::divide) {
      result = scaled(1.0 / of(1)[0], of(0));
    } else if (node.op == Op::multiply && (is_monomial(of(0)) || is_monomial(of(1)))) {
      result = times(of(0), of(1), zero);
    } else if (node.op == Op::where) {  // The degree is known, so the condition reads no state.
      const Exprs yes = of(1), no = of(2);
      for (std::size_t k = 0; k < yes.size(); ++k) {
        result.push_back(graph.apply(Op::where, graph[node.operands[0]], yes[k], no[k]));
      }
    } else {
      return std::nullopt;
    }
  }
  Exprs coefficients = terms[root.id];
  coefficients.resize(*degree + 1, zero);
  return coefficients;
}

}  // namespace levysde
