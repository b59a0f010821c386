// One lane's matrix, sparse, factorised with the pivots on its diagonal.
#pragma once

#include "levysde/solver/dense_system.hpp"

namespace levysde {

// Where the factors have entries, in the order of approximate minimum degree. The pattern is made
// symmetric, so that one list serves a row of U and a column of L.
class Fill {
 public:
  Fill(const Pattern& pattern, std::size_t dim);

  // The multiply-adds of one factorisation.
  double updates() const { return updates_; }

 private:
  friend class SparseLU;
  using Index = std::uint32_t;
  struct Rows {
    std::vector<Index> starts{0}, columns;
  };

  std::vector<Index> order_;
  Rows given_, lower_, upper_;
  std::vector<Index> sources_;  // for each of given_, its place in the pattern
  double updates_ = 0;
};

class SparseLU {
 public:
  // Takes the entries in the pattern's order. Returns how many pivots are not positive.
  std::size_t factorise(const Fill& fill, const Eigen::VectorXd& entries);
  // Rows that the right side lacks count as zero, and their unknowns are not returned.
  void solve(const Fill& fill, const Eigen::VectorXd& right_side, Eigen::VectorXd& solution);

 private:
  std::vector<double> lower_, upper_, inverse_pivots_, work_;  // U is divided by its pivots
};

}  // namespace levysde
