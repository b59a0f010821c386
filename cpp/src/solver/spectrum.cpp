#include "levysde/solver/spectrum.hpp"

#include <Eigen/Eigenvalues>

namespace levysde {

bool has_negative_eigenvalue(const Eigen::MatrixXd& matrix) {
  const double size = matrix.cwiseAbs().maxCoeff();
  if (!(size > 0)) return false;
  // EigenSolver does the same, but takes twice as long to compile, for vectors that are not wanted.
  const Eigen::MatrixXd hessenberg =
      Eigen::HessenbergDecomposition<Eigen::MatrixXd>(matrix / size).matrixH();
  Eigen::RealSchur<Eigen::MatrixXd> schur(matrix.rows());
  const Eigen::MatrixXd& t = schur.computeFromHessenberg(hessenberg, hessenberg, false).matrixT();
  for (Eigen::Index i = 0; i < t.rows(); ++i) {
    double real = t(i, i), imaginary = 0;
    if (i + 1 < t.rows() && t(i + 1, i) != 0) {  // a conjugate pair
      const double half = (t(i, i) - t(i + 1, i + 1)) / 2;
      real -= half;
      imaginary = std::sqrt(std::abs(half * half + t(i + 1, i) * t(i, i + 1)));
      ++i;
    }
    // Rounding splits a repeated real eigenvalue, and blurs all that are far below the largest.
    if (real < -1e-12 && imaginary <= -1e-4 * real) return true;
  }
  return false;
}

}  // namespace levysde
