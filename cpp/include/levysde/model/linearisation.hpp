// The derivative of a system, in a size that is in proportion to the system's own.
//
// A mean that every component reads, or a product with a dense matrix, fills the Jacobian with d^2
// entries. Such a value becomes an auxiliary variable, and the chain rule is left to the solver.
#pragma once

#include "levysde/model/derivative.hpp"

namespace levysde {

// A call whose slopes are too many for the graph. Its arguments are consecutive variables, and its
// results follow them.
struct WideCall {
  std::shared_ptr<const External> function;
  std::size_t first_argument;
  std::size_t n_arguments;
  std::size_t n_results;

  std::size_t first_result() const { return first_argument + n_arguments; }
};

struct Linearisation {
  // The state, and then auxiliaries that each depend on earlier variables alone.
  Exprs variables;
  // Row by row: of function i for a component of the state, and of an auxiliary's own formula. The
  // results of wide calls have none.
  SparseMatrix slopes;
  std::vector<WideCall> calls;
};

// There is one function for each component of the state. A small system has no auxiliaries.
Linearisation linearise(const Exprs& functions, const Domain& domain);

}  // namespace levysde
