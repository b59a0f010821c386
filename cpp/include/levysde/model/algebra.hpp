// Operators on expressions.
#pragma once

#include "levysde/model/graph.hpp"

namespace levysde {

inline Expr apply(Op op, Expr a, Expr b = {}, Expr c = {}) { return a.graph->apply(op, a, b, c); }
inline Expr apply(Op op, Expr a, double b) { return apply(op, a, a.graph->constant(b)); }
inline Expr apply(Op op, double a, Expr b) { return apply(op, b.graph->constant(a), b); }

// An Expr with an Expr or a number.
template <class A, class B>
using Combined = std::enable_if_t<(std::is_same_v<A, Expr> || std::is_same_v<B, Expr>), Expr>;

// clang-format off
template <class A, class B> Combined<A, B> operator+(A a, B b) { return apply(Op::add, a, b); }
template <class A, class B> Combined<A, B> operator-(A a, B b) { return apply(Op::subtract, a, b); }
template <class A, class B> Combined<A, B> operator*(A a, B b) { return apply(Op::multiply, a, b); }
template <class A, class B> Combined<A, B> operator/(A a, B b) { return apply(Op::divide, a, b); }
template <class A, class B> Combined<A, B> operator<(A a, B b) { return apply(Op::less, a, b); }
template <class A, class B> Combined<A, B> operator<=(A a, B b) { return apply(Op::less_equal, a, b); }
template <class A, class B> Combined<A, B> pow(A a, B b) { return apply(Op::power, a, b); }
template <class A, class B> Combined<A, B> minimum(A a, B b) { return apply(Op::minimum, a, b); }
template <class A, class B> Combined<A, B> maximum(A a, B b) { return apply(Op::maximum, a, b); }
// clang-format on

inline Expr operator-(Expr a) { return apply(Op::negative, a); }
inline Expr abs(Expr a) { return apply(Op::absolute, a); }
inline Expr sqrt(Expr a) { return apply(Op::sqrt, a); }
inline Expr where(Expr test, Expr yes, Expr no) { return apply(Op::where, test, yes, no); }
inline Expr where(Expr test, Expr yes, double no) {
  return where(test, yes, test.graph->constant(no));
}

inline Exprs operator+(Exprs a, const Exprs& b) {
  for (std::size_t i = 0; i < a.size(); ++i) a[i] = a[i] + b[i];
  return a;
}

template <class Factor>
Exprs scaled(Factor factor, Exprs vector) {
  for (Expr& component : vector) component = factor * component;
  return vector;
}

inline Exprs joined(Exprs first, const Exprs& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

// A long list is folded in halves, which leaves work that can be done side by side.
inline Expr reduce(Op op, Exprs terms) {
  while (terms.size() > 8) {
    const std::size_t half = (terms.size() + 1) / 2;
    for (std::size_t i = half; i < terms.size(); ++i)
      terms[i - half] = apply(op, terms[i - half], terms[i]);
    terms.resize(half);
  }
  for (std::size_t i = 1; i < terms.size(); ++i) terms[0] = apply(op, terms[0], terms[i]);
  return terms.at(0);
}

inline Expr sum(const Exprs& terms) { return reduce(Op::add, terms); }

inline Expr max_norm(Exprs vector) {
  for (Expr& component : vector) component = abs(component);
  return reduce(Op::maximum, vector);
}

// The Euclidean norm, without overflow in the squares.
inline Expr norm(const Exprs& vector) {
  const Expr largest = max_norm(vector);
  if (vector.size() == 1) return largest;
  const Expr inverse = 1.0 / maximum(largest, 1e-300);
  Exprs squares = scaled(inverse, vector);
  for (Expr& part : squares) part = part * part;
  return sqrt(sum(squares)) / inverse;
}

inline Exprs product(const SparseMatrix& matrix, const Exprs& vector, Exprs sum) {
  for (const Entry& entry : matrix)
    sum[entry.row] = sum[entry.row] + entry.value * vector[entry.column];
  return sum;
}

inline Exprs values_of(const SparseMatrix& matrix) {
  Exprs values;
  for (const Entry& entry : matrix) values.push_back(entry.value);
  return values;
}

}  // namespace levysde
