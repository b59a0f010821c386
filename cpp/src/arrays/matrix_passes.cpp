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

void multiply_by_rows(const SparseLines& rows, const double* vector, double* out, Team& team) {
  constexpr std::size_t kRows = 2048;
  const std::size_t n_threads = team.size_for(rows.starts[rows.n_lines]);
  team.pool.for_each((rows.n_lines + kRows - 1) / kRows, n_threads, [&](auto, std::size_t task) {
    for (std::size_t i = task * kRows; i < std::min(rows.n_lines, (task + 1) * kRows); ++i) {
      double sum = 0;
      for (std::int64_t k = rows.starts[i]; k < rows.starts[i + 1]; ++k)
        sum += rows.values[k] * vector[rows.places[k]];
      out[i] = sum;
    }
  });
}

// A column is added only once the next has been asked for from memory.
void add_columns(const SparseLines& columns, const char* mask, double* out, std::size_t n_rows) {
  std::fill_n(out, n_rows, 0.0);
  std::int64_t first = 0, end = 0;
  const auto add = [&] {
    for (std::int64_t k = first; k < end; ++k) out[columns.places[k]] += columns.values[k];
  };
  for_each_true(mask, columns.n_lines, [&](std::size_t j) {
    const std::int64_t next = columns.starts[j], last = columns.starts[j + 1];
    for (std::int64_t k = next; k < std::min(last, next + 256); k += 8)
      __builtin_prefetch(columns.values + k), __builtin_prefetch(columns.places + k);
    add();
    first = next, end = last;
  });
  add();
}

}  // namespace levysde
