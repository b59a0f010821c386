// Derivatives: exact, except through outside calls that don't give their own slopes.
#pragma once

#include "levysde/model/algebra.hpp"

namespace levysde {

// Closed bounds on each component of the state, or empty for none.
struct Domain {
  std::vector<double> low;
  std::vector<double> high;
};

enum class Differences {
  forward,  // one more call per argument, 8 digits: enough to steer Newton's method
  central,  // two more calls, 10 digits: for a derivative that enters the result
};

// The derivative of an operation in one of its operands.
struct Slope {
  // The last two are for a choice between operands, and `value` is then its test.
  enum Kind { finite, may_be_infinite, one_if, one_unless };

  Slope(Expr of_value, Kind of_kind = finite) : value(of_value), kind(of_kind) {}
  Expr value;
  Kind kind;
};
Slope slope_of(Expr e, int operand);

// The entries that aren't identically zero, row by row, with a column for each input of this kind.
// Differences stay inside the domain.
SparseMatrix jacobian(const Exprs& functions, const Domain& domain, Differences differences,
                      Input kind = Input::state);

// The same, with a column for each of the leaves, which are any inputs or the time.
SparseMatrix derivatives(const Exprs& functions, const Exprs& leaves, const Domain& domain = {},
                         Differences differences = Differences::central);

// move * slope, but zero where the move is: the slope of sqrt(x) is infinite just where it
// vanishes.
inline Expr along(Expr move, Expr slope) {
  return slope.constant() ? move * slope : where(move, move * slope, 0);
}

}  // namespace levysde
