#include "levysde/model/coupling.hpp"

#include <cmath>

namespace levysde {

void add_slopes(const External& function, const double* arguments, const double* ceilings,
                RowMajorMatrix& slopes) {
  if (const auto* coupling = dynamic_cast<const Coupling*>(&function))
    return coupling->add_slopes(arguments, slopes);

  // The first lane stays at the point, and each of the others moves one argument.
  const std::size_t n_results = slopes.rows(), n_arguments = slopes.cols();
  const std::size_t stride = padded(std::min<std::size_t>(n_arguments + 1, 256));
  Aligned<double> points(n_arguments * stride), values(n_results * stride);
  for (std::size_t first = 0; first < n_arguments; first += stride - 1) {
    const std::size_t end = std::min(first + stride - 1, n_arguments);
    const auto moved = [&](std::size_t j) -> double& { return points[j * stride + 1 + j - first]; };
    for (std::size_t j = 0; j < n_arguments; ++j)
      std::fill_n(&points[j * stride], stride, arguments[j]);
    for (std::size_t j = first; j < end; ++j) {
      const double above = apply(Op::nudged, arguments[j], 0, 0);
      if (!std::isnan(ceilings[j]))
        moved(j) = above <= ceilings[j] ? above : arguments[j] - (above - arguments[j]);
    }
    function({1 + end - first, stride, n_arguments, n_results, points.data(), values.data()});
    for (std::size_t i = 0; i < n_results; ++i) {
      const double* const row = &values[i * stride];
      for (std::size_t j = first; j < end; ++j) {
        if (!std::isnan(ceilings[j]))
          slopes(i, j) += (row[1 + j - first] - row[0]) / (moved(j) - arguments[j]);
      }
    }
  }
}

}  // namespace levysde
