// Eigen's pivoted LU, on the caller's memory.
#include <Eigen/LU>

#include "parts.hpp"

namespace levysde {
namespace {

int factorise(double* matrix, std::size_t dim, int* exchanges) {
  const auto n = static_cast<Eigen::Index>(dim);
  int count = 0;
  Eigen::internal::partial_lu_impl<double, Eigen::ColMajor, int>::blocked_lu(n, n, matrix, n,
                                                                             exchanges, count);
  return count;
}

void solve(const double* factors, std::size_t dim, const int* exchanges, double* right_side) {
  for (std::size_t i = 0; i < dim; ++i) std::swap(right_side[i], right_side[exchanges[i]]);
  const auto lu = Eigen::MatrixXd::Map(factors, dim, dim);
  auto x = Eigen::VectorXd::Map(right_side, dim);
  lu.triangularView<Eigen::UnitLower>().solveInPlace(x);
  lu.triangularView<Eigen::Upper>().solveInPlace(x);
}

}  // namespace

void add_lu(Kernels& table) {
  table.factorise = factorise;
  table.solve = solve;
}

}  // namespace levysde
