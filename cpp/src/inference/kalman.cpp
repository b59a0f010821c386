#include "levysde/inference/kalman.hpp"

#include <numeric>
#include <vector>

#include "levysde/interrupt.hpp"

namespace levysde {

void kalman_filter(const KalmanRows& rows) {
  const std::size_t d = rows.dim;
  const auto dot = [d](const double* a, const double* b) {
    return std::inner_product(a, a + d, b, 0.0);
  };
  std::vector<double> half(d * d), gain(d), spread(d);
  for (std::size_t k = 0; k < rows.count; ++k) {
    const auto kind = static_cast<std::size_t>(rows.kinds[k]);
    const double *const F = rows.F + kind * d * d, *const Q = rows.Q + kind * d * d;
    double *const m = rows.means + (k + 1) * d, *const P = rows.covariances + (k + 1) * d * d;
    for (std::size_t i = 0; i < d; ++i) {
      m[i] = dot(F + i * d, m - d) + rows.c[kind * d + i];
      for (std::size_t j = 0; j < d; ++j) half[i * d + j] = dot(F + i * d, P - d * d + j * d);
      for (std::size_t j = 0; j <= i; ++j)
        P[i * d + j] = P[j * d + i] = dot(&half[i * d], F + j * d) + Q[i * d + j];
    }
    for (std::size_t at = k * rows.n_columns; at < (k + 1) * rows.n_columns; ++at) {
      const double* const h = rows.H + at * d;
      for (std::size_t i = 0; i < d; ++i) spread[i] = dot(P + i * d, h);
      const double variance = rows.variances[at] = dot(h, spread.data()) + rows.r[at];
      const double error = rows.errors[at] = rows.y[at] - dot(h, m);
      if (error != error || !(variance > 0)) continue;
      // Joseph's form keeps its digits under a flat prior.
      for (std::size_t i = 0; i < d; ++i) {
        m[i] += (gain[i] = spread[i] / variance) * error;
        for (std::size_t j = 0; j < d; ++j) P[i * d + j] -= gain[i] * spread[j];
      }
      for (std::size_t i = 0; i < d; ++i) {
        const double rest = rows.r[at] * gain[i] - dot(P + i * d, h);
        for (std::size_t j = 0; j <= i; ++j) half[i * d + j] = P[i * d + j] + rest * gain[j];
      }
      for (std::size_t i = 0; i < d; ++i) {
        for (std::size_t j = 0; j <= i; ++j) P[i * d + j] = P[j * d + i] = half[i * d + j];
      }
    }
    if (d * d * k % 4096 < d * d) check_interrupt();
  }
}

}  // namespace levysde
