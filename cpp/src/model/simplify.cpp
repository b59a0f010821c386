#include "levysde/model/simplify.hpp"

#include <cmath>

#include "levysde/model/algebra.hpp"

namespace levysde {
namespace {

constexpr double kLargestExpandedPower = 64;

Expr operand(Expr e, int k) { return (*e.graph)[e.node().operands[k]]; }
bool is_negation(Expr e) { return e.node().op == Op::negative; }

std::optional<Expr> simplified_product(Expr a, Expr b) {
  if (b.constant()) std::swap(a, b);
  if (a.is(0)) return a;
  if (a.is(1)) return b;
  if (a.is(-1)) return -b;
  // Signs move outwards, where a sum or a constant absorbs them.
  if (is_negation(b)) return a.constant() ? -a * operand(b, 0) : -(a * operand(b, 0));
  if (is_negation(a)) return -(operand(a, 0) * b);
  if (a.constant() && b.node().op == Op::multiply) {
    for (int k = 0; k < 2; ++k) {
      const auto inner = operand(b, k).constant();
      if (inner && std::isnormal(*inner * *a.constant())) return a * *inner * operand(b, 1 - k);
    }
  }
  return std::nullopt;
}

Expr whole_power(Expr base, int exponent) {
  if (exponent <= 1) return exponent == 1 ? base : base.graph->constant(1);
  if (exponent % 2 == 1) return whole_power(base, exponent - 1) * base;
  const Expr root = whole_power(base, exponent / 2);
  return root * root;
}

Expr expanded(Expr e) {
  const Op op = e.node().op;
  if (op != Op::power && op != Op::signed_power) return e;
  const double exponent = operand(e, 1).constant().value_or(NAN);
  const double halves = 2 * std::abs(exponent);
  if (!(halves <= 2 * kLargestExpandedPower && halves == std::floor(halves))) return e;
  if (op == Op::signed_power && exponent <= 0) return e;

  const Expr base = op == Op::power ? operand(e, 0) : abs(operand(e, 0));
  Expr result = whole_power(base, static_cast<int>(halves) / 2);
  if (static_cast<int>(halves) % 2 == 1) result = result * sqrt(base);
  if (op == Op::signed_power) return apply(Op::copysign, result, operand(e, 0));
  return exponent < 0 ? 1.0 / result : result;
}

struct Terms {
  double constant = 0;
  std::map<NodeId, double> factors;
  int sums_left = 12;  // a longer sum is probably shared with other entries, so it stays whole
};

void collect(Expr e, double factor, Terms& terms) {
  const Op op = e.node().op;
  if (const auto value = e.constant()) {
    terms.constant += factor * *value;
  } else if (op == Op::negative) {
    collect(operand(e, 0), -factor, terms);
  } else if ((op == Op::add || op == Op::subtract) && !e.node().reads_no_input() &&
             terms.sums_left-- > 0) {
    collect(operand(e, 0), factor, terms);
    collect(operand(e, 1), op == Op::add ? factor : -factor, terms);
  } else if (op == Op::multiply && (operand(e, 0).constant() || operand(e, 1).constant())) {
    const int k = operand(e, 0).constant() ? 0 : 1;
    collect(operand(e, 1 - k), factor * *operand(e, k).constant(), terms);
  } else {
    terms.factors[e.id] += factor;
  }
}

}  // namespace

Expr collect_terms(Expr sum) {
  Terms terms;
  collect(sum, 1, terms);
  if (terms.sums_left < 0) return sum;
  Expr total = sum.graph->constant(terms.constant);
  for (const auto& [id, factor] : terms.factors) total = total + factor * (*sum.graph)[id];
  return total;
}

std::optional<Expr> simplified(Op op, Expr a, Expr b, Expr c) {
  switch (op) {
    case Op::negative:
      if (is_negation(a)) return operand(a, 0);
      break;
    case Op::absolute:
      if (is_negation(a) || a.node().op == Op::absolute) return abs(operand(a, 0));
      break;
    case Op::add:
      if (a.is(0)) return b;
      if (b.is(0)) return a;
      if (is_negation(b)) return a - operand(b, 0);
      if (is_negation(a)) return b - operand(a, 0);
      break;
    case Op::subtract:
      if (b.is(0)) return a;
      if (a.id == b.id) return a.graph->constant(0);
      if (a.is(0)) return -b;
      if (is_negation(b)) return a + operand(b, 0);
      if (is_negation(a)) return -(operand(a, 0) + b);
      break;
    case Op::multiply:
      return simplified_product(a, b);
    case Op::divide:
      if (b.is(1)) return a;
      break;
    case Op::power:
      if (b.is(1)) return a;
      if (b.is(0)) return a.graph->constant(1);
      break;
    case Op::where:
      if (a.constant()) return a.is(0) ? c : b;
      if (b.id == c.id) return b;
      break;
    default:
      break;
  }
  return std::nullopt;
}

Exprs expand_powers(const Exprs& roots) {
  if (roots.empty()) return roots;
  return roots[0].graph->rewrite(roots, [](Expr, Expr remade) { return expanded(remade); });
}

}  // namespace levysde
