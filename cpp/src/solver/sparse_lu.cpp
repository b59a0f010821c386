#include "levysde/solver/sparse_lu.hpp"

#include <Eigen/OrderingMethods>
#include <utility>

#include "levysde/interrupt.hpp"
#include "levysde/lanes.hpp"

namespace levysde {

Fill::Fill(const Pattern& pattern, std::size_t dim) : order_(dim) {
  std::vector<Eigen::Triplet<double>> places;
  for (const auto& [row, column] : pattern.places()) places.emplace_back(row, column, 1);
  Eigen::SparseMatrix<double> matrix(dim, dim);
  matrix.setFromTriplets(places.begin(), places.end());
  Eigen::PermutationMatrix<Eigen::Dynamic> permutation;
  Eigen::AMDOrdering<int>()(matrix, permutation);
  std::vector<Index> rank(dim);
  for (Index k = 0; k < dim; ++k) rank[order_[k] = permutation.indices()[k]] = k;

  std::vector<std::vector<Index>> in_row(dim), upper(dim), lower(dim);
  for (Index source = 0; source < places.size(); ++source) {
    const Index row = rank[places[source].row()], column = rank[places[source].col()];
    in_row[row].push_back(source);
    if (row != column) upper[std::min(row, column)].push_back(std::max(row, column));
  }
  const auto append = [](Rows& rows, const std::vector<Index>& columns) {
    rows.columns.insert(rows.columns.end(), columns.begin(), columns.end());
    rows.starts.push_back(static_cast<Index>(rows.columns.size()));
  };
  for (Index k = 0; k < dim; ++k) {
    check_interrupt();
    std::vector<Index> columns = std::move(upper[k]);
    std::sort(columns.begin(), columns.end());
    columns.erase(std::unique(columns.begin(), columns.end()), columns.end());
    // The first row that this pivot updates inherits its columns, and hands them on in its turn.
    if (!columns.empty())
      upper[columns[0]].insert(upper[columns[0]].end(), columns.begin() + 1, columns.end());
    for (const Index row : columns) lower[row].push_back(k);
    updates_ += static_cast<double>(columns.size() * columns.size());
    append(upper_, columns);
    append(lower_, lower[k]);

    sources_.insert(sources_.end(), in_row[k].begin(), in_row[k].end());
    for (Index& source : in_row[k]) source = rank[places[source].col()];
    append(given_, in_row[k]);
  }
}

std::size_t SparseLU::factorise(const Fill& fill, const Eigen::VectorXd& entries) {
  const auto &given = fill.given_, &lower = fill.lower_, &upper = fill.upper_;
  const std::size_t dim = fill.order_.size();
  lower_.resize(lower.columns.size());
  upper_.resize(upper.columns.size());
  inverse_pivots_.resize(dim);
  work_.assign(dim, 0);
  double* const row = work_.data();
  std::size_t reversed = 0;
  for (std::size_t i = 0; i < dim; ++i) {
    if (i % 64 == 0) check_interrupt();
    for (auto at = given.starts[i]; at < given.starts[i + 1]; ++at)
      row[given.columns[at]] = entries[fill.sources_[at]];
    for (auto at = lower.starts[i]; at < lower.starts[i + 1]; ++at) {
      const std::size_t k = lower.columns[at];
      const double factor = lower_[at] = std::exchange(row[k], 0);
#pragma GCC unroll 4
      for (std::size_t j = upper.starts[k], end = upper.starts[k + 1]; j < end; ++j)
        row[upper.columns[j]] -= factor * upper_[j];
    }
    const double inverse = inverse_pivots_[i] = 1 / std::exchange(row[i], 0);
    reversed += !(inverse > 0 && inverse < kInfinity);
    for (auto at = upper.starts[i]; at < upper.starts[i + 1]; ++at)
      upper_[at] = inverse * std::exchange(row[upper.columns[at]], 0);
  }
  return reversed;
}

void SparseLU::solve(const Fill& fill, const Eigen::VectorXd& right_side,
                     Eigen::VectorXd& solution) {
  // Two sums, so that an addition need not wait for the last.
  const auto dot = [&](const Fill::Rows& rows, const std::vector<double>& values, std::size_t i) {
    double even = 0, odd = 0;
    std::size_t at = rows.starts[i];
    for (; at + 1 < rows.starts[i + 1]; at += 2) {
      even += values[at] * work_[rows.columns[at]];
      odd += values[at + 1] * work_[rows.columns[at + 1]];
    }
    if (at < rows.starts[i + 1]) even += values[at] * work_[rows.columns[at]];
    return even + odd;
  };
  const auto is_given = [&](std::size_t i) { return fill.order_[i] < right_side.size(); };
  for (std::size_t i = 0; i < work_.size(); ++i) {
    const double own = is_given(i) ? right_side[fill.order_[i]] : 0;
    work_[i] = (own - dot(fill.lower_, lower_, i)) * inverse_pivots_[i];
  }
  for (std::size_t i = work_.size(); i-- > 0;) {
    work_[i] -= dot(fill.upper_, upper_, i);
    if (is_given(i)) solution[fill.order_[i]] = work_[i];
  }
}

}  // namespace levysde
