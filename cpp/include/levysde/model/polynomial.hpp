// Recognises polynomials in the state.
#pragma once

#include "levysde/model/graph.hpp"

namespace levysde {

// A bound on the total degree, or nothing if some function is no polynomial.
std::optional<int> polynomial_degree(const Exprs& functions);

// Whether both factors of some product hold a sum that depends on the state, as in (x - a)^3.
bool multiplies_sums(const Exprs& functions);

// The ascending coefficients of a scalar polynomial, each free of the state, though it may read
// other inputs. Products of sums are left alone: multiplying out (x - 1e9)^3 would lose every digit
// near its root.
std::optional<Exprs> polynomial_coefficients(Expr function, std::size_t max_degree);

}  // namespace levysde
