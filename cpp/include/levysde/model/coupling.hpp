// Functions through which every component of a large system may reach every other. Each is one node
// of the graph, however many terms it has, and sums them in one order on every route.
#pragma once

#include <Eigen/Core>

#include "levysde/lanes.hpp"
#include "levysde/model/tape.hpp"

namespace levysde {

using RowMajorMatrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

class Coupling : public External {
 public:
  // Adds the derivatives of the results (rows) in the arguments (columns), at one point.
  virtual void add_slopes(const double* arguments, RowMajorMatrix& slopes) const = 0;
};

// The same for any function, by forward differences unless it is a Coupling. An argument is not
// moved above its ceiling, nor at all if that is NaN.
void add_slopes(const External& function, const double* arguments, const double* ceilings,
                RowMajorMatrix& slopes);

// The product of a constant matrix with the arguments.
class MatrixProduct final : public Coupling {
 public:
  struct Entries {
    std::size_t n_rows, n_columns;
    std::vector<std::uint32_t> rows, columns;  // row by row, and no place twice
    std::vector<double> values;
  };

  explicit MatrixProduct(Entries entries);
  Entries entries() const;
  bool takes_one_path_in_line() const override { return !panels_.empty(); }

  void operator()(const CallRows& rows) const override;
  bool accepts(std::size_t n_arguments, std::size_t n_results) const override;
  std::optional<SparseMatrix> slopes(const Exprs& arguments, const Exprs& results) const override;
  void add_slopes(const double* arguments, RowMajorMatrix& slopes) const override;

 private:
  template <class Visit>
  void for_each_entry(Visit visit) const;
  std::size_t place_in_panels(std::size_t row, std::size_t column) const;

  Entries sparse_;          // without its lists if the matrix is dense
  Aligned<double> panels_;  // a few rows at a time, column by column
};

// For each formula and each row i, the sum over the columns j of formula(a_i, b_j, c, T_ij).
class PairSum final : public Coupling {
 public:
  enum class Role : std::uint8_t { row, column, shared, table };
  // The arguments are the values of the leaves in turn: one for each row, one for each column, or
  // one in all. The leaves that are tables take theirs from `tables`.
  struct Terms {
    std::size_t n_rows, n_columns;
    std::shared_ptr<Graph> graph;
    std::vector<NodeId> formulae, leaves;
    std::vector<Role> roles;
    std::vector<Eigen::MatrixXd> tables;
  };

  explicit PairSum(Terms terms);
  const Terms& terms() const { return terms_; }
  // The formulae at each of these pairs in turn, as expressions in the arguments.
  Exprs expand(const Exprs& arguments, const std::vector<std::uint32_t>& rows,
               const std::vector<std::uint32_t>& columns) const;

  void operator()(const CallRows& rows) const override;
  bool accepts(std::size_t n_arguments, std::size_t n_results) const override;
  std::optional<SparseMatrix> slopes(const Exprs& arguments, const Exprs& results) const override;
  void add_slopes(const double* arguments, RowMajorMatrix& slopes) const override;

 private:
  std::size_t argument_of(std::size_t leaf, std::size_t i, std::size_t j) const;
  Exprs leaves_at(const Exprs& arguments, std::size_t i, std::size_t j) const;
  template <class Visit>
  void sweep(const Tape& tape, const double* arguments, std::size_t stride, Visit visit) const;

  Terms terms_;
  std::vector<std::size_t> firsts_;  // each leaf's first argument, or its table
  std::size_t n_arguments_ = 0;
  SparseMatrix derivatives_;  // of the formulae in the leaves
  Tape values_, derivative_values_;
};

}  // namespace levysde
