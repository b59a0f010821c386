#include <stdexcept>

#include "levysde/interrupt.hpp"
#include "levysde/model/coupling.hpp"

namespace levysde {
namespace {

// Twelve sums and three factors fit in sixteen registers.
constexpr std::size_t kPanelPacks = 4, kLanesAtOnce = 3;
constexpr std::size_t kPanelRows = kPanelPacks * kLanes;
constexpr std::size_t kManyTerms = 100'000;

}  // namespace

MatrixProduct::MatrixProduct(Entries entries) : sparse_(std::move(entries)) {
  auto& [n_rows, n_columns, rows, columns, values] = sparse_;
  bool valid = rows.size() == values.size() && columns.size() == values.size();
  for (std::size_t k = 0; valid && k < values.size(); ++k) {
    valid = rows[k] < n_rows && columns[k] < n_columns &&
            (k == 0 || std::pair(rows[k - 1], columns[k - 1]) < std::pair(rows[k], columns[k]));
  }
  if (!valid) throw std::invalid_argument("a matrix's entries must be in order, inside its shape");
  if (8 * values.size() < n_rows * n_columns) return;
  panels_.resize((n_rows + kPanelRows - 1) / kPanelRows * kPanelRows * n_columns);
  for (std::size_t k = 0; k < values.size(); ++k)
    panels_[place_in_panels(rows[k], columns[k])] = values[k];
  sparse_ = {n_rows, n_columns, {}, {}, {}};
}

std::size_t MatrixProduct::place_in_panels(std::size_t row, std::size_t column) const {
  return (row / kPanelRows * sparse_.n_columns + column) * kPanelRows + row % kPanelRows;
}

template <class Visit>
void MatrixProduct::for_each_entry(Visit visit) const {
  for (std::size_t k = 0; k < sparse_.values.size(); ++k)
    visit(sparse_.rows[k], sparse_.columns[k], sparse_.values[k]);
  for (std::uint32_t i = 0; i < sparse_.n_rows && !panels_.empty(); ++i) {
    for (std::uint32_t j = 0; j < sparse_.n_columns; ++j) {
      if (const double value = panels_[place_in_panels(i, j)]; value != 0) visit(i, j, value);
    }
  }
}

MatrixProduct::Entries MatrixProduct::entries() const {
  Entries all{sparse_.n_rows, sparse_.n_columns, {}, {}, {}};
  for_each_entry([&](std::uint32_t i, std::uint32_t j, double value) {
    all.rows.push_back(i), all.columns.push_back(j), all.values.push_back(value);
  });
  return all;
}

bool MatrixProduct::accepts(std::size_t n_arguments, std::size_t n_results) const {
  return n_arguments == sparse_.n_columns && n_results == sparse_.n_rows;
}

// The packets run along the matrix's rows, so one path is as well served as many.
template <std::size_t Lanes>
void MatrixProduct::multiply_dense(const CallRows& rows, std::size_t first_lane) const {
  const double* entry = panels_.data();
  for (std::size_t first = 0; first < rows.n_results; first += kPanelRows) {
    Pack sums[Lanes][kPanelPacks] = {};
    const double* argument = rows.arguments + first_lane;
    for (std::size_t j = 0; j < rows.n_arguments; ++j, argument += rows.stride) {
#pragma GCC unroll 4
      for (std::size_t k = 0; k < kPanelPacks; ++k, entry += kLanes) {
#pragma GCC unroll 4
        for (std::size_t lane = 0; lane < Lanes; ++lane)
          sums[lane][k] = madd(load(entry), splat(argument[lane]), sums[lane][k]);
      }
    }
    double values[Lanes][kPanelRows];
#pragma GCC unroll 12
    for (std::size_t k = 0; k < Lanes * kPanelPacks; ++k)
      store(values[k / kPanelPacks] + k % kPanelPacks * kLanes,
            sums[k / kPanelPacks][k % kPanelPacks]);
    for (std::size_t i = first; i < std::min(first + kPanelRows, rows.n_results); ++i) {
      for (std::size_t lane = 0; lane < Lanes; ++lane)
        rows.results[i * rows.stride + first_lane + lane] = values[lane][i - first];
    }
  }
}

void MatrixProduct::operator()(const CallRows& rows) const {
  const std::size_t end = padded(rows.count), n_terms = sparse_.values.size();
  if (panels_.empty()) {
    for (std::size_t lane = 0; lane < end; lane += kLanes) {
      if (n_terms > kManyTerms) check_interrupt();
      for (std::size_t i = 0, k = 0; i < rows.n_results; ++i) {
        Pack sum{};
        for (; k < n_terms && sparse_.rows[k] == i; ++k) {
          const double* const argument = rows.arguments + sparse_.columns[k] * rows.stride + lane;
          sum = madd(splat(sparse_.values[k]), load(argument), sum);
        }
        store(rows.results + i * rows.stride + lane, sum);
      }
    }
    return;
  }
  for (std::size_t i = 0; i < rows.n_results && rows.count < end; ++i)
    store(rows.results + i * rows.stride + end - kLanes, splat(kNaN));
  for (std::size_t lane = 0; lane < rows.count;) {
    if (panels_.size() > kManyTerms) check_interrupt();
    const bool several = lane + kLanesAtOnce <= rows.count;
    several ? multiply_dense<kLanesAtOnce>(rows, lane) : multiply_dense<1>(rows, lane);
    lane += several ? kLanesAtOnce : 1;
  }
}

std::optional<SparseMatrix> MatrixProduct::slopes(const Exprs& arguments, const Exprs&) const {
  SparseMatrix matrix;
  for_each_entry([&](std::size_t i, std::size_t j, double value) {
    matrix.push_back({i, j, arguments[0].graph->constant(value)});
  });
  return matrix;
}

void MatrixProduct::add_slopes(const double*, RowMajorMatrix& slopes) const {
  for_each_entry([&](std::size_t i, std::size_t j, double value) { slopes(i, j) += value; });
}

}  // namespace levysde
