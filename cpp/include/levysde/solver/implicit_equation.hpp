// y - weight f(t, y) = r, as expressions in y (the input `state`) and r (the first work rows).
#pragma once

#include "levysde/model/equation.hpp"
#include "levysde/model/linearisation.hpp"

namespace levysde {

inline constexpr std::size_t kMaxPolynomialDegree = 7;

struct ImplicitEquation {
  ImplicitEquation(const Equation& equation, Expr weight);

  Domain domain;
  Exprs y;
  Exprs r;
  Exprs residual;
  std::optional<int> degree;
  std::optional<Exprs>
      coefficients;  // of y - weight f, if that is a scalar polynomial of low degree
  bool calls_back = false;

  // The residual's Jacobian: its whole diagonal, and then the rest row by row. In a large system it
  // may have a row and a column for auxiliary variables too, as a Linearisation has.
  SparseMatrix matrix;
  Exprs variables;
  std::vector<WideCall> calls;

  // What to take from y. It is Newton's step if elimination pays. Otherwise it leaves out the wide
  // calls, or all but the diagonal, and converges only where they are weak.
  Exprs step;
  bool is_newton = true;
  // For each component, the size of the terms whose rounding the residual can't get below.
  Exprs scales;
  SparseMatrix local;  // without the wide calls

  // The inverse of the matrix, as far as `step` has it, times a vector.
  Exprs solve(const Exprs& right_side, bool* is_exact = nullptr) const;
  std::size_t dim() const { return y.size(); }
};

}  // namespace levysde
