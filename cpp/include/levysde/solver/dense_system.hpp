// One lane's matrix, dense, with Eigen's pivoted LU.
#pragma once

#include <Eigen/Core>

#include "levysde/model/algebra.hpp"

namespace levysde {

// Where the entries of a SparseMatrix stand.
class Pattern {
 public:
  Pattern() = default;
  explicit Pattern(const SparseMatrix& matrix) {
    for (const Entry& entry : matrix) places_.emplace_back(entry.row, entry.column);
  }

  std::size_t size() const { return places_.size(); }
  const auto& places() const { return places_; }

  // Calls visit(row, column, value), for values that lie `stride` apart.
  template <class Visit>
  void for_each(const double* values, std::size_t stride, Visit visit) const {
    for (std::size_t k = 0; k < size(); ++k)
      visit(places_[k].first, places_[k].second, values[k * stride]);
  }

  void scatter(const double* values, std::size_t stride, Eigen::MatrixXd& matrix) const {
    matrix.setZero();
    for_each(values, stride,
             [&](auto row, auto column, double value) { matrix(row, column) = value; });
  }

 private:
  std::vector<std::pair<Eigen::Index, Eigen::Index>> places_;
};

// One lane's values in consecutive rows.
inline auto lane_of(const double* first, std::size_t size, std::size_t stride) {
  return Eigen::Map<const Eigen::VectorXd, 0, Eigen::InnerStride<>>(first, size,
                                                                    Eigen::InnerStride<>(stride));
}
inline auto lane_of(double* first, std::size_t size, std::size_t stride) {
  return Eigen::Map<Eigen::VectorXd, 0, Eigen::InnerStride<>>(first, size,
                                                              Eigen::InnerStride<>(stride));
}

class DenseSystem {
 public:
  // Allocates only when the size changes.
  Eigen::MatrixXd& matrix(std::size_t dim);
  // Whether the determinant is positive.
  bool factorise();
  void solve(const Eigen::VectorXd& right_side, Eigen::VectorXd& solution) const;
  // Whether the factorised matrix has a real eigenvalue <= 0. Two of them hide from the
  // determinant.
  bool has_reversed_direction() const;

 private:
  Eigen::MatrixXd matrix_, factors_;
  std::vector<int> exchanges_;
  Eigen::VectorXd row_scale_;
  mutable Eigen::MatrixXd rest_;  // scratch, kept so that a hard lane allocates nothing
};

}  // namespace levysde
