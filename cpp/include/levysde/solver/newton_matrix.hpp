// The Jacobian of one lane's implicit equation, factorised in whichever way suits its pattern.
#pragma once

#include "levysde/model/coupling.hpp"
#include "levysde/solver/implicit_equation.hpp"
#include "levysde/solver/sparse_lu.hpp"

namespace levysde {

// Copies share the pattern. Nothing is analysed or allocated until a lane needs it.
class NewtonMatrix {
 public:
  using Vector = Eigen::VectorXd;

  explicit NewtonMatrix(const ImplicitEquation& equation);

  // What a tape must compute: the entries, and then the arguments of the wide calls.
  static Exprs ingredients(const ImplicitEquation& equation);
  void read(const double* ingredients, std::size_t stride);
  // Until this is done again, the slopes of the wide calls stay as they are.
  void differentiate_calls();

  // Adds |matrix - I| sizes, which is what the drift's rounding error is in proportion to.
  void add_product(const Vector& sizes, Vector& sum);

  // Whether the determinant is positive.
  bool factorise(bool make_dominant);
  void solve(const Vector& right_side, Vector& solution);
  // Whether the factorised matrix has a real eigenvalue <= 0.
  bool has_reversed_direction() const;
  // Whether a factorisation costs many evaluations, so that it is worth keeping while it serves.
  bool is_dear() const;

 private:
  struct Shared;
  const Fill* fill() const;  // null if a dense matrix is better
  void assemble(Eigen::MatrixXd& matrix);

  std::shared_ptr<Shared> shared_;
  Vector entries_, arguments_, adjusted_, work_;
  std::vector<RowMajorMatrix> call_slopes_;
  DenseSystem dense_;
  SparseLU sparse_;
  bool is_sparse_ = false;
  std::size_t reversed_pivots_ = 0;
};

}  // namespace levysde
