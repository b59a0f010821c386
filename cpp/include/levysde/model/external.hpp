// Code that a tape calls for a whole block: a Python function, a table, or linear algebra.
#pragma once

#include "levysde/kernels.hpp"
#include "levysde/model/expr.hpp"

namespace levysde {

// A function of its arguments alone: one that needs the time takes it as an argument.
class External {
 public:
  virtual ~External() = default;
  virtual void operator()(const CallRows& rows) const = 0;
  // A callback runs on the calling thread alone, and on wide blocks, since each call is costly.
  virtual bool is_callback() const { return false; }
  // Whether one path's arguments and results may lie side by side, at a stride of 1. A packet more
  // may then be read or written.
  virtual bool takes_one_path_in_line() const { return false; }
  virtual bool accepts(std::size_t /*n_arguments*/, std::size_t /*n_results*/) const {
    return true;
  }
  // The derivatives of the results (rows) in the arguments (columns), without those that are zero.
  // A function that doesn't know them is differentiated by differences.
  virtual std::optional<SparseMatrix> slopes(const Exprs& /*arguments*/,
                                             const Exprs& /*results*/) const {
    return std::nullopt;
  }
};

}  // namespace levysde
