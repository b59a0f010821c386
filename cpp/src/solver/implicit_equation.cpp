#include "levysde/solver/implicit_equation.hpp"

#include "levysde/model/polynomial.hpp"
#include "levysde/model/simplify.hpp"
#include "levysde/solver/elimination.hpp"

namespace levysde {

ImplicitEquation::ImplicitEquation(const Equation& equation, Expr weight)
    : domain(equation.domain),
      y(equation.state()),
      r(equation.graph->inputs(Input::work, equation.dim())),
      degree(polynomial_degree(equation.drift)) {
  if (dim() == 1)
    coefficients = polynomial_coefficients(y[0] - weight * equation.drift[0], kMaxFusedDegree);
  if (coefficients) {
    // With the weight inside the coefficients, nothing overflows before r itself would.
    Expr sum = equation.graph->constant(0);
    for (auto c = coefficients->rbegin(); c != coefficients->rend(); ++c) sum = sum * y[0] + *c;
    residual = {sum - r[0]};
  } else {
    for (std::size_t i = 0; i < dim(); ++i)
      residual.push_back(y[i] - r[i] - weight * equation.drift[i]);
  }

  for (std::size_t i = 0; i < dim(); ++i) matrix.push_back({i, i, equation.graph->constant(1)});
  const SparseMatrix slopes = equation.drift_jacobian.empty()
                                  ? jacobian(equation.drift, domain, Differences::forward)
                                  : equation.drift_jacobian;
  for (const auto& [row, column, slope] : slopes) {
    if (row == column) {
      matrix[row].value = collect_terms(1.0 - weight * slope);
    } else {
      matrix.push_back({row, column, collect_terms(-weight * slope)});
    }
  }
  sparse_step = eliminate(matrix, residual);
  const Graph& graph = *equation.graph;
  for (const NodeId id : graph.reachable(equation.drift)) {
    const Node& node = graph.nodes()[id];
    calls_back |= node.op == Op::call && node.depends_on_state() &&
                  graph.calls()[node.operands[0]].function->is_callback();
  }
}

}  // namespace levysde
