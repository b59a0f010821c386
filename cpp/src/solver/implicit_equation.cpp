#include "levysde/solver/implicit_equation.hpp"

#include <algorithm>

#include "levysde/model/polynomial.hpp"
#include "levysde/model/simplify.hpp"
#include "levysde/solver/elimination.hpp"
#include "levysde/solver/ring.hpp"

namespace levysde {
namespace {

SparseMatrix newton_matrix(const Linearisation& drift, std::size_t dim, Expr weight) {
  SparseMatrix matrix;
  for (std::size_t i = 0; i < drift.variables.size(); ++i)
    matrix.push_back({i, i, weight.graph->constant(1)});
  for (const auto& [row, column, slope] : drift.slopes) {
    if (row == column) {
      matrix[row].value = collect_terms(1.0 - weight * slope);
    } else {
      matrix.push_back({row, column, collect_terms(row < dim ? -weight * slope : -slope)});
    }
  }
  std::stable_sort(matrix.begin() + drift.variables.size(), matrix.end(),
                   [](const Entry& a, const Entry& b) { return a.row < b.row; });
  return matrix;
}

// With the results of the wide calls held fixed, and without the variables that only they read.
SparseMatrix without_calls(const ImplicitEquation& equation) {
  const std::size_t n_variables = equation.variables.size();
  std::vector<bool> kept(n_variables);
  std::fill_n(kept.begin(), equation.dim(), true);
  for (const Entry& entry : equation.matrix) {
    if (entry.row < equation.dim()) kept[entry.column] = true;
  }
  for (auto entry = equation.matrix.rbegin(); entry != equation.matrix.rend(); ++entry) {
    if (kept[entry->row]) kept[entry->column] = true;
  }
  for (const WideCall& call : equation.calls)
    std::fill_n(kept.begin() + call.first_result(), call.n_results, false);
  std::vector<std::size_t> places(n_variables);
  std::size_t n_unknowns = 0;
  for (std::size_t v = 0; v < n_variables; ++v) places[v] = kept[v] ? n_unknowns++ : 0;
  SparseMatrix matrix;
  for (const auto& [row, column, value] : equation.matrix) {
    if (kept[row] && kept[column]) matrix.push_back({places[row], places[column], value});
  }
  return matrix;
}

// |r| + |I - dt Df| |y| is cheaper than the promised scale, and never larger. An auxiliary's size
// is that of its own terms, and a wide call's results stand for themselves.
Exprs residual_scales(const ImplicitEquation& equation) {
  const std::size_t dim = equation.dim();
  Exprs sizes = equation.variables, scales;
  std::vector<Exprs> terms(sizes.size());
  const auto add_terms = [&](bool of_auxiliaries) {
    for (std::size_t k = 0; k < equation.matrix.size(); ++k) {
      const auto& [row, column, value] = equation.matrix[k];
      if ((row >= dim) != of_auxiliaries || (row >= dim && row == column)) continue;
      terms[row].push_back(abs(value * sizes[column]));
      if (row >= dim && (k + 1 == equation.matrix.size() || equation.matrix[k + 1].row != row))
        sizes[row] = sum(terms[row]);
    }
  };
  add_terms(true);
  for (std::size_t i = 0; i < dim; ++i) terms[i].push_back(abs(equation.r[i]));
  add_terms(false);
  for (std::size_t i = 0; i < dim; ++i) scales.push_back(sum(terms[i]));
  return scales;
}

}  // namespace

ImplicitEquation::ImplicitEquation(const Equation& equation, Expr weight)
    : domain(equation.domain),
      y(equation.state()),
      r(equation.graph->inputs(Input::work, equation.dim())),
      degree(polynomial_degree(equation.drift)) {
  Graph& graph = *equation.graph;
  if (dim() == 1)
    coefficients = polynomial_coefficients(y[0] - weight * equation.drift[0], kMaxPolynomialDegree);
  if (coefficients) {
    // With the weight inside the coefficients, nothing overflows before r itself would.
    Expr value = graph.constant(0);
    for (auto c = coefficients->rbegin(); c != coefficients->rend(); ++c) value = value * y[0] + *c;
    residual = {value - r[0]};
  } else {
    for (std::size_t i = 0; i < dim(); ++i)
      residual.push_back(y[i] - r[i] - weight * equation.drift[i]);
  }
  for (const NodeId id : graph.reachable(equation.drift)) {
    const Node& node = graph.nodes()[id];
    calls_back |= node.op == Op::call && node.depends_on_state() &&
                  graph.calls()[node.operands[0]].function->is_callback();
  }

  const Linearisation drift = equation.drift_jacobian.empty()
                                  ? linearise(equation.drift, domain)
                                  : Linearisation{y, equation.drift_jacobian, {}};
  matrix = newton_matrix(drift, dim(), weight);
  variables = drift.variables;
  calls = drift.calls;
  scales = residual_scales(*this);

  local = without_calls(*this);
  const auto around = calls.empty() ? solve_as_ring(local, residual) : std::nullopt;
  is_newton = around.has_value();
  step = around ? *around : solve(residual, &is_newton);
}

Exprs ImplicitEquation::solve(const Exprs& right_side, bool* is_exact) const {
  Exprs all = right_side;
  for (const Entry& entry : local)
    all.resize(std::max(all.size(), entry.row + 1), y[0].graph->constant(0));
  const std::optional<Exprs> solution = eliminate(local, all);
  if (is_exact) *is_exact = solution && calls.empty();
  all.resize(dim());
  for (std::size_t i = 0; i < dim(); ++i)
    all[i] = solution ? (*solution)[i] : all[i] * apply(Op::inverse_pivot, matrix[i].value);
  return all;
}

}  // namespace levysde
