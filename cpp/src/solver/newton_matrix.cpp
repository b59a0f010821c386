#include "levysde/solver/newton_matrix.hpp"

#include <cmath>
#include <mutex>

#include "levysde/lanes.hpp"

namespace levysde {
namespace {

constexpr std::size_t kSmallSystem = 32;  // up to here the pivoted LU is cheap enough to use always
constexpr std::size_t kMostToPivot = 400;  // beyond, a sparse matrix never turns dense

}  // namespace

struct NewtonMatrix::Shared {
  std::size_t dim = 0, n_variables = 0, n_arguments = 0;
  Pattern pattern;                  // the diagonal, and then row by row
  std::vector<std::size_t> starts;  // of each row's other entries
  std::vector<WideCall> calls;
  std::vector<double> ceilings;  // of the calls' arguments
  std::once_flag analysed;
  std::optional<Fill> fill;
};

NewtonMatrix::NewtonMatrix(const ImplicitEquation& equation) : shared_(std::make_shared<Shared>()) {
  Shared& own = *shared_;
  own.dim = equation.dim();
  own.n_variables = equation.variables.size();
  own.pattern = Pattern(equation.matrix);
  own.calls = equation.calls;
  for (std::size_t row = 0, at = own.n_variables; row <= own.n_variables; ++row) {
    while (at < equation.matrix.size() && equation.matrix[at].row < row) ++at;
    own.starts.push_back(at);
  }
  for (const WideCall& call : own.calls) {
    own.n_arguments += call.n_arguments;
    for (std::size_t v = call.first_argument; v < call.first_result(); ++v) {
      const Node node = equation.variables[v].node();
      own.ceilings.push_back(!node.depends_on_state() ? kNaN
                             : node.op == Op::input   ? equation.domain.high[node.operands[1]]
                                                      : kInfinity);
    }
  }
}

Exprs NewtonMatrix::ingredients(const ImplicitEquation& equation) {
  Exprs all = values_of(equation.matrix);
  for (const WideCall& call : equation.calls) {
    const auto first = equation.variables.begin() + call.first_argument;
    all.insert(all.end(), first, first + call.n_arguments);
  }
  return all;
}

// An infinite slope, as at a cusp, counts as that of a constant drift: damping does the rest.
void NewtonMatrix::read(const double* ingredients, std::size_t stride) {
  const std::size_t size = shared_->pattern.size();
  entries_ = lane_of(ingredients, size, stride);
  arguments_ = lane_of(ingredients + size * stride, shared_->n_arguments, stride);
  for (std::size_t k = 0; k < size; ++k) {
    if (!std::isfinite(entries_[k])) entries_[k] = k < shared_->n_variables ? 1 : 0;
  }
}

void NewtonMatrix::differentiate_calls() {
  call_slopes_.resize(shared_->calls.size());
  for (std::size_t k = 0, at = 0; k < call_slopes_.size(); ++k) {
    const WideCall& call = shared_->calls[k];
    RowMajorMatrix& slopes = call_slopes_[k];
    slopes.setZero(call.n_results, call.n_arguments);
    add_slopes(*call.function, &arguments_[at], &shared_->ceilings[at], slopes);
    slopes = slopes.array().isFinite().select(slopes, 0);
    at += call.n_arguments;
  }
}

void NewtonMatrix::add_product(const Vector& sizes, Vector& sum) {
  const Shared& own = *shared_;
  const auto of_row = [&](std::size_t row) {
    double total = 0;
    for (std::size_t at = own.starts[row]; at < own.starts[row + 1]; ++at)
      total += std::abs(entries_[at]) * work_[own.pattern.places()[at].second];
    return total;
  };
  work_.resize(own.n_variables);
  work_.head(own.dim) = sizes;
  for (std::size_t v = own.dim, k = 0; v < own.n_variables; ++v) {
    if (k == own.calls.size() || v < own.calls[k].first_result()) {
      work_[v] = of_row(v);
      continue;
    }
    const WideCall& call = own.calls[k];
    const std::size_t result = v - call.first_result();
    work_[v] = call_slopes_[k].row(result).cwiseAbs().dot(
        work_.segment(call.first_argument, call.n_arguments));
    k += result + 1 == call.n_results;
  }
  for (std::size_t i = 0; i < own.dim; ++i)
    sum[i] += std::abs(entries_[i] - 1) * sizes[i] + of_row(i);
}

const Fill* NewtonMatrix::fill() const {
  Shared& own = *shared_;
  const auto dim = static_cast<double>(own.dim);
  if (own.dim <= kSmallSystem || !own.calls.empty() || own.pattern.size() > dim * dim / 4)
    return nullptr;
  std::call_once(own.analysed, [&] {
    // A dense LU has dim^3 / 3 updates, and makes them several times as fast.
    if (own.fill.emplace(own.pattern, own.n_variables).updates() > dim * dim * dim / 20)
      own.fill.reset();
  });
  return own.fill ? &*own.fill : nullptr;
}

bool NewtonMatrix::is_dear() const {
  const Fill* const sparse = fill();
  return sparse ? sparse->updates() > 10.0 * shared_->pattern.size() : shared_->dim > kSmallSystem;
}

// The chain rule, a row at a time: each auxiliary hands its weight to the variables below it.
void NewtonMatrix::assemble(Eigen::MatrixXd& matrix) {
  const Shared& own = *shared_;
  if (own.n_variables == own.dim) return own.pattern.scatter(entries_.data(), 1, matrix);
  const auto add_row = [&](std::size_t row, double weight) {
    for (std::size_t at = own.starts[row]; at < own.starts[row + 1]; ++at)
      work_[own.pattern.places()[at].second] += weight * entries_[at];
  };
  for (std::size_t i = 0; i < own.dim; ++i) {
    work_.setZero(own.n_variables);
    work_[i] = entries_[i];
    add_row(i, 1);
    for (std::size_t v = own.n_variables, k = own.calls.size(); v-- > own.dim;) {
      if (work_[v] == 0) continue;
      while (k > 0 && v < own.calls[k - 1].first_result()) --k;
      const WideCall* const call = k > 0 ? &own.calls[k - 1] : nullptr;
      if (call && v < call->first_result() + call->n_results) {
        work_.segment(call->first_argument, call->n_arguments) +=
            work_[v] * call_slopes_[k - 1].row(v - call->first_result()).transpose();
      } else {
        add_row(v, -work_[v]);
      }
    }
    matrix.row(i) = work_.head(own.dim);
  }
}

bool NewtonMatrix::factorise(bool make_dominant) {
  const Shared& own = *shared_;
  // Beside entries above 1e16 the identity is lost to rounding, and the matrix may be singular.
  const auto adjust = [&](double& diagonal, auto row_sum) {
    diagonal = make_dominant ? 1 + row_sum() : diagonal + 1e-14 * std::abs(diagonal);
  };
  if (const Fill* const sparse = fill()) {
    adjusted_ = entries_;
    for (std::size_t i = 0; i < own.dim; ++i) {
      const auto others = entries_.segment(own.starts[i], own.starts[i + 1] - own.starts[i]);
      adjust(adjusted_[i], [&] { return std::abs(entries_[i]) + others.cwiseAbs().sum(); });
    }
    reversed_pivots_ = sparse_.factorise(*sparse, adjusted_);
    is_sparse_ = reversed_pivots_ == 0 || own.dim > kMostToPivot;
    if (is_sparse_) return reversed_pivots_ == 0;
  }
  Eigen::MatrixXd& matrix = dense_.matrix(own.dim);
  assemble(matrix);
  for (std::size_t i = 0; i < own.dim; ++i)
    adjust(matrix(i, i), [&] { return matrix.row(i).cwiseAbs().sum(); });
  return dense_.factorise();
}

void NewtonMatrix::solve(const Vector& right_side, Vector& solution) {
  is_sparse_ ? sparse_.solve(*fill(), right_side, solution) : dense_.solve(right_side, solution);
}

bool NewtonMatrix::has_reversed_direction() const {
  return is_sparse_ ? reversed_pivots_ > 0 : dense_.has_reversed_direction();
}

}  // namespace levysde
