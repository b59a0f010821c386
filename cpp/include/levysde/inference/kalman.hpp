// The Kalman filter, for observations whose errors are independent given the state.
#pragma once

#include <cstddef>
#include <cstdint>

namespace levysde {

// Row k: x <- F x + c + N(0, Q), and then y[j] = H[j] x + N(0, r[j]) for each j where y is not NaN.
struct KalmanRows {
  std::size_t count, dim, n_columns;
  const std::int64_t* kinds;  // which of the transitions leads to each row
  const double *F, *c, *Q;
  const double *H, *r, *y;
  double *means, *covariances;  // count + 1 of each, of which the first is given
  double *errors, *variances;   // of each prediction of a y
};

void kalman_filter(const KalmanRows& rows);

}  // namespace levysde
