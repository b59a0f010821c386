#include "levysde/solver/dense_system.hpp"

#include "levysde/interrupt.hpp"
#include "levysde/kernels.hpp"
#include "levysde/solver/spectrum.hpp"

namespace levysde {

Eigen::MatrixXd& DenseSystem::matrix(std::size_t dim) {
  if (static_cast<std::size_t>(matrix_.rows()) != dim) {
    matrix_.resize(dim, dim);
    exchanges_.resize(dim);
    row_scale_.resize(dim);
  }
  return matrix_;
}

bool DenseSystem::factorise() {
  check_interrupt();
  // Rows can differ by hundreds of orders of magnitude, which would mislead the pivoting.
  row_scale_ = matrix_.cwiseAbs().rowwise().maxCoeff().cwiseInverse();
  factors_ = row_scale_.asDiagonal() * matrix_;
  const int n_exchanges =
      kernels().factorise(factors_.data(), exchanges_.size(), exchanges_.data());
  // The determinant itself would overflow or underflow.
  const auto pivots = factors_.diagonal().array();
  return (pivots.abs() > 0).all() && ((pivots < 0).count() + n_exchanges) % 2 == 0;
}

void DenseSystem::solve(const Eigen::VectorXd& right_side, Eigen::VectorXd& solution) const {
  solution = row_scale_.cwiseProduct(right_side);
  kernels().solve(factors_.data(), exchanges_.size(), exchanges_.data(), solution.data());
}

bool DenseSystem::has_reversed_direction() const {
  // Positive pivots down the diagonal are what the fast route accepts, and settle most cases.
  Eigen::MatrixXd& rest = rest_ = matrix_;
  Eigen::Index left = rest.rows();
  for (Eigen::Index k = 0; left > 0 && rest(k, k) > 0; ++k) {
    --left;
    for (Eigen::Index j = k + 1; j < rest.cols(); ++j) {
      rest.col(j).tail(left) -= rest.col(k).tail(left) * (rest(k, j) / rest(k, k));
    }
  }
  return left > 0 && has_negative_eigenvalue(matrix_);
}

}  // namespace levysde
