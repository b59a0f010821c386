#include "levysde/solver/dense_system.hpp"

#include "levysde/interrupt.hpp"
#include "levysde/solver/spectrum.hpp"

namespace levysde {

Eigen::MatrixXd& DenseSystem::matrix(std::size_t dim) {
  if (static_cast<std::size_t>(matrix_.rows()) != dim) {
    matrix_.resize(dim, dim);
    lu_ = Eigen::PartialPivLU<Eigen::MatrixXd>(dim);
    row_scale_.resize(dim);
  }
  return matrix_;
}

bool DenseSystem::factorise() {
  check_interrupt();
  // Rows can differ by hundreds of orders of magnitude, which would mislead the pivoting.
  row_scale_ = matrix_.cwiseAbs().rowwise().maxCoeff().cwiseInverse();
  lu_.compute(row_scale_.asDiagonal() * matrix_);
  const auto pivots = lu_.matrixLU().diagonal().array();
  // Asking for the determinant itself would overflow or underflow.
  const auto& swaps = lu_.permutationP().indices();
  Eigen::Index flips = (pivots < 0).count();
  for (Eigen::Index i = 0; i < swaps.size(); ++i)
    flips += (swaps.head(i).array() > swaps[i]).count();
  return (pivots.abs() > 0).all() && flips % 2 == 0;
}

void DenseSystem::solve(const Eigen::VectorXd& right_side, Eigen::VectorXd& solution) const {
  solution = lu_.solve(row_scale_.cwiseProduct(right_side));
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
