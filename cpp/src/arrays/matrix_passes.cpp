#include "levysde/arrays/passes.hpp"

namespace levysde {

void multiply_dense(const double* matrix, std::size_t n_rows, std::size_t n_columns,
                    std::array<const double*, 2> vectors, std::array<double*, 2> out, Team& team) {
  constexpr std::size_t kRows = 32;
  const std::size_t n_threads = team.size_for(n_rows * n_columns / 4);
  team.pool.for_each((n_rows + kRows - 1) / kRows, n_threads, [&](std::size_t, std::size_t task) {
    const std::size_t first = task * kRows;
    kernels().row_products(matrix + first * n_columns, std::min(kRows, n_rows - first), n_columns,
                           vectors, {out[0] + first, vectors[1] ? out[1] + first : nullptr});
  });
}

void multiply_by_columns(const std::int64_t* starts, const std::int32_t* rows, const double* values,
                         const double* vector, std::size_t n_columns, double* out,
                         std::size_t n_rows) {
  std::fill_n(out, n_rows, 0.0);
  for (std::size_t j = 0; j < n_columns; ++j) {
    if (vector[j] == 0) continue;
    for (std::int64_t k = starts[j]; k < starts[j + 1]; ++k) out[rows[k]] += values[k] * vector[j];
  }
}

}  // namespace levysde
