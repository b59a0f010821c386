// Products with a constant matrix. In a graph, a row's terms are summed column by column on every
// route.
#include "parts.hpp"

namespace levysde {
namespace {

// Twelve sums and three factors fit in sixteen registers.
constexpr std::size_t kPanelRows = kPanelPackets * kLanes, kLanesAtOnce = 3;

// The packets run along the matrix's rows, so one path is as well served as many.
template <std::size_t Lanes, std::size_t Packets = kPanelPackets>
void multiply_panel(const double* entry, const CallRows& rows, std::size_t first_lane,
                    std::size_t first) {
  const std::size_t height = std::min(kPanelRows, rows.n_results - first);
  if constexpr (Packets > 1) {
    if (height <= (Packets - 1) * kLanes)
      return multiply_panel<Lanes, Packets - 1>(entry, rows, first_lane, first);
  }
  Pack sums[Lanes][Packets] = {};
  const double* argument = rows.arguments + first_lane;
  for (std::size_t j = 0; j < rows.n_arguments; ++j, argument += rows.stride) {
#pragma GCC unroll 4
    for (std::size_t k = 0; k < Packets; ++k, entry += kLanes) {
#pragma GCC unroll 4
      for (std::size_t lane = 0; lane < Lanes; ++lane)
        sums[lane][k] = madd(load(entry), splat(argument[lane]), sums[lane][k]);
    }
  }
  double values[Lanes][kPanelRows];
#pragma GCC unroll 12
  for (std::size_t k = 0; k < Lanes * Packets; ++k) {
    double* const out = rows.stride == 1 ? rows.results + first : values[k / Packets];
    store(out + k % Packets * kLanes, sums[k / Packets][k % Packets]);
  }
  for (std::size_t i = 0; rows.stride > 1 && i < height; ++i) {
    for (std::size_t lane = 0; lane < Lanes; ++lane)
      rows.results[(first + i) * rows.stride + first_lane + lane] = values[lane][i];
  }
}

std::size_t dense_product(const double* panels, const CallRows& rows, std::size_t lane) {
  const std::size_t end = rows.stride == 1 ? 1 : whole_packets(rows.count);
  for (std::size_t i = 0; lane == 0 && rows.count < end && i < rows.n_results; ++i)
    store(rows.results + i * rows.stride + end - kLanes, splat(kNaN));
  const bool several = lane + kLanesAtOnce <= rows.count;
  const auto multiply = several ? multiply_panel<kLanesAtOnce> : multiply_panel<1>;
  for (std::size_t first = 0; first < rows.n_results; first += kPanelRows)
    multiply(panels + first * rows.n_arguments, rows, lane, first);
  return several ? kLanesAtOnce : 1;
}

std::size_t sparse_product(const std::uint32_t* row_of, const std::uint32_t* column_of,
                           const double* values, std::size_t n_entries, const CallRows& rows,
                           std::size_t lane) {
  for (std::size_t i = 0, k = 0; i < rows.n_results; ++i) {
    Pack sum{};
    for (; k < n_entries && row_of[k] == i; ++k)
      sum = madd(splat(values[k]), load(rows.arguments + column_of[k] * rows.stride + lane), sum);
    store(rows.results + i * rows.stride + lane, sum);
  }
  return kLanes;
}

// A product has the same bits whichever rows and vectors share its pass.
template <std::size_t Rows, std::size_t Vectors>
void multiply_rows(const double* matrix, std::size_t row, std::size_t n,
                   std::array<const double*, 2> vectors, std::array<double*, 2> out) {
  Pack sums[Rows * Vectors] = {};
  const std::size_t whole = n / kLanes * kLanes;
  for (std::size_t j = 0; j < whole; j += kLanes) {
#pragma GCC unroll 16
    for (std::size_t k = 0; k < Rows * Vectors; ++k)
      sums[k] =
          madd(load(matrix + (row + k / Vectors) * n + j), load(vectors[k % Vectors] + j), sums[k]);
  }
#pragma GCC unroll 16
  for (std::size_t k = 0; k < Rows * Vectors; ++k) {
    double sum = 0;
    for (std::size_t lane = 0; lane < kLanes; ++lane) sum += sums[k][lane];
    for (std::size_t j = whole; j < n; ++j)
      sum += matrix[(row + k / Vectors) * n + j] * vectors[k % Vectors][j];
    out[k % Vectors][row + k / Vectors] = sum;
  }
}

void row_products(const double* matrix, std::size_t n_rows, std::size_t n,
                  std::array<const double*, 2> vectors, std::array<double*, 2> out) {
  std::size_t row = 0;
  for (; row + 4 <= n_rows; row += 4)
    (vectors[1] ? multiply_rows<4, 2> : multiply_rows<4, 1>)(matrix, row, n, vectors, out);
  for (; row < n_rows; ++row)
    (vectors[1] ? multiply_rows<1, 2> : multiply_rows<1, 1>)(matrix, row, n, vectors, out);
}

}  // namespace

void add_products(Kernels& table) {
  table.dense_product = dense_product;
  table.sparse_product = sparse_product;
  table.row_products = row_products;
}

}  // namespace levysde
