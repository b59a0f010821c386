#include "levysde/model/equation.hpp"

#include <cmath>
#include <stdexcept>

#include "levysde/model/coupling.hpp"

namespace levysde {
namespace {

constexpr std::size_t kTermsPerRow = 32;

// Correlated noise on many components is one product, not a node for each of its terms.
Exprs times_noise(const SparseMatrix& matrix, const Exprs& noise, const Exprs& zeros) {
  if (matrix.size() <= kTermsPerRow * std::max(zeros.size(), noise.size()))
    return product(matrix, noise, zeros);
  MatrixProduct::Entries entries{zeros.size(), noise.size(), {}, {}, {}};
  for (std::size_t k = 0; k < matrix.size(); ++k) {
    const auto& [row, column, value] = matrix[k];
    const bool in_order =
        k == 0 || std::pair(matrix[k - 1].row, matrix[k - 1].column) < std::pair(row, column);
    if (!value.constant() || !in_order) return product(matrix, noise, zeros);
    entries.rows.push_back(static_cast<std::uint32_t>(row));
    entries.columns.push_back(static_cast<std::uint32_t>(column));
    entries.values.push_back(*value.constant());
  }
  return noise[0].graph->call(std::make_shared<MatrixProduct>(std::move(entries)), noise,
                              zeros.size());
}

}  // namespace

Equation Equation::working_copy() const {
  if (dim() == 0 || dim() > kMaxDim || n_brownian > kMaxDim || n_levy > kMaxDim) {
    throw std::invalid_argument("an equation has 1 to 4096 components, and no more noises");
  }
  Equation copy = *this;
  copy.graph = std::make_shared<Graph>(*graph);
  for (Expr& component : copy.drift) component = (*copy.graph)[component.id];
  const auto adopt = [&](SparseMatrix& matrix, std::size_t columns) {
    for (Entry& entry : matrix) {
      if (entry.row >= dim() || entry.column >= columns) {
        throw std::invalid_argument("a coefficient has an entry outside its shape");
      }
      entry.value = (*copy.graph)[entry.value.id];
    }
  };
  adopt(copy.diffusion, n_brownian);
  adopt(copy.jump, n_levy);
  adopt(copy.drift_jacobian, dim());
  copy.domain.low.resize(dim(), -INFINITY);
  copy.domain.high.resize(dim(), INFINITY);
  return copy;
}

Exprs Equation::brownian_term() const {
  return times_noise(diffusion, graph->inputs(Input::dB, n_brownian), zeros());
}

Exprs Equation::levy_term() const {
  return times_noise(jump, graph->inputs(Input::dL, n_levy), zeros());
}

Exprs Equation::ito_correction() const {
  std::vector<std::map<std::size_t, Expr>> columns(n_brownian);
  for (const Entry& entry : diffusion) columns[entry.column][entry.row] = entry.value;
  Exprs sum = zeros();
  const SparseMatrix slopes = jacobian(values_of(diffusion), domain, Differences::central);
  for (const Entry& slope : slopes) {
    const Entry& of = diffusion[slope.row];
    const auto& column = columns[of.column];
    if (const auto found = column.find(slope.column); found != column.end())
      sum[of.row] = sum[of.row] + along(found->second, slope.value);
  }
  return scaled(0.5, sum);
}

Exprs Equation::ito_brownian_term(double dt) const {
  return stratonovich ? brownian_term() + scaled(dt, ito_correction()) : brownian_term();
}

}  // namespace levysde
