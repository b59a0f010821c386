#include <stdexcept>

#include "levysde/interrupt.hpp"
#include "levysde/model/coupling.hpp"

namespace levysde {
namespace {

constexpr std::size_t kManyTerms = 100'000;

std::size_t panel_rows() { return kPanelPackets * packet_size(); }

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
  panels_.resize(padded(n_rows) * n_columns);
  for (std::size_t k = 0; k < values.size(); ++k)
    panels_[place_in_panels(rows[k], columns[k])] = values[k];
  sparse_ = {n_rows, n_columns, {}, {}, {}};
}

std::size_t MatrixProduct::place_in_panels(std::size_t row, std::size_t column) const {
  const std::size_t first = row - row % panel_rows();
  const std::size_t height = std::min(panel_rows(), padded(sparse_.n_rows) - first);
  return first * sparse_.n_columns + column * height + row - first;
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

void MatrixProduct::operator()(const CallRows& rows) const {
  const auto& [n_rows, n_columns, row_of, column_of, values] = sparse_;
  for (std::size_t lane = 0; lane < rows.count;) {
    if (values.size() + panels_.size() > kManyTerms) check_interrupt();
    lane += panels_.empty() ? kernels().sparse_product(row_of.data(), column_of.data(),
                                                       values.data(), values.size(), rows, lane)
                            : kernels().dense_product(panels_.data(), rows, lane);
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
