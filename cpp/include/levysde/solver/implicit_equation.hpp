// y - weight f(t, y) = r, as expressions in y (the input `state`) and r (the first work rows).
#pragma once

#include "levysde/model/equation.hpp"

namespace levysde {

inline constexpr std::size_t kMaxFusedDegree = 7;

struct ImplicitEquation {
  ImplicitEquation(const Equation& equation, Expr weight);

  Domain domain;
  Exprs y;
  Exprs r;
  Exprs residual;
  SparseMatrix matrix;  // the residual's Jacobian, with its whole diagonal
  std::optional<int> degree;
  std::optional<Exprs>
      coefficients;  // of y - weight f, if that is a scalar polynomial of low degree
  std::optional<Exprs> sparse_step;  // matrix^-1 residual, if elimination pays
  bool calls_back = false;

  std::size_t dim() const { return y.size(); }
};

}  // namespace levysde
