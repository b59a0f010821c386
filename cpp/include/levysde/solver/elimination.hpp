// Solves a linear system in every lane, as expressions.
#pragma once

#include "levysde/model/algebra.hpp"

namespace levysde {

// Gaussian elimination on the matrix's own pattern, pivoting on the diagonal in an order that keeps
// fill low: a chain of d sites costs O(d), and a constant matrix is factorised once. A lane that
// meets a pivot <= 0 gives NaN; none does if the symmetric part is positive definite. The diagonal
// must be among the entries. Gives nothing if the pattern is too dense for this to pay.
std::optional<Exprs> eliminate(const SparseMatrix& matrix, Exprs right_side);

}  // namespace levysde
