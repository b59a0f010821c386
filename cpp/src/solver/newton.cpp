#include "levysde/solver/newton.hpp"

#include "levysde/model/polynomial.hpp"
#include "levysde/solver/status.hpp"

namespace levysde {
namespace {

// Bisection takes about 70 evaluations; continuation in a system takes hundreds.
constexpr std::uint32_t kPolynomialRounds = 24;
constexpr std::uint32_t kScalarRounds = 12;
constexpr std::uint32_t kSystemRounds = 48;
constexpr std::uint32_t kContractionRounds = 150;
constexpr double kSetback = 30;  // by which a contraction may fall behind its rate

// Positive if some value is not negligible beside its size.
Expr excess(const Exprs& values, const Exprs& sizes) {
  const Expr zero = values[0].graph->constant(0);
  Exprs parts;
  for (std::size_t i = 0; i < values.size(); ++i)
    parts.push_back(apply(Op::excess, values[i], sizes[i], zero));
  return sum(parts);
}

// `value` where it compares as asked with both bounds of component i, else `otherwise`.
Expr if_inside(Op compare, const Domain& domain, std::size_t i, Expr value, Expr otherwise) {
  Expr result = value;
  if (domain.low[i] > -kInfinity)
    result = where(apply(compare, domain.low[i], value), result, otherwise);
  if (domain.high[i] < kInfinity)
    result = where(apply(compare, value, domain.high[i]), result, otherwise);
  return result;
}

Exprs moved_by(const Exprs& step, const ImplicitEquation& equation) {
  const Expr nan = step[0].graph->constant(kNaN);
  Exprs next;
  for (std::size_t i = 0; i < step.size(); ++i)
    next.push_back(if_inside(Op::less_equal, equation.domain, i, equation.y[i] - step[i], nan));
  return next;
}

// Iterates where `wanted` is positive, until the residual is within the tolerance.
Updates until_solved(const ImplicitEquation& equation, Exprs next, Expr wanted,
                     std::size_t first_free) {
  Graph& graph = *wanted.graph;
  const Expr going = graph.input(Input::work, first_free);
  const Expr left = excess(equation.residual, scaled(kTolerance / kNegligible, equation.scales));
  if (equation.is_newton) {
    const Update round{joined(equation.y, {going}), joined(next, {left}), going,
                       equation.dim() == 1 ? kScalarRounds : kSystemRounds};
    return wanted.id == going.id ? Updates{round} : Updates{{{going}, {wanted}}, round};
  }
  // A lane that contracts too slowly is stiff, and is left to the search and its whole matrix.
  const double rate = equation.dim() < 500 ? 0.5 : 0.75;
  const Expr limit = graph.input(Input::work, first_free + 1), on_time = left <= limit;
  next[0] = where(on_time, next[0], kNaN);
  return {{{going, limit}, {wanted, graph.constant(kLargest)}},
          {joined(equation.y, {going, limit}),
           joined(next, {where(on_time, left, 0), rate * minimum(limit, kSetback * left)}), going,
           kContractionRounds}};
}

Updates general_newton(const ImplicitEquation& equation, std::size_t first_free) {
  Graph& graph = *equation.y[0].graph;
  const Exprs &y = equation.y, &step = equation.step, next = moved_by(step, equation);
  Exprs start;
  for (std::size_t i = 0; i < y.size(); ++i) {
    start.push_back(
        if_inside(Op::less, equation.domain, i, equation.r[i], graph.input(Input::previous, i)));
  }
  Updates updates{{y, graph.substitute_state(next, start)}};
  // Testing a step that is almost never the last would be wasted work.
  const bool is_cheap = equation.is_newton && !equation.calls_back;
  if (is_cheap && equation.degree.value_or(2) > 1) updates.push_back({y, next});
  // For a sum of monomials, the residual after a step negligible beside y is rounding error.
  // Not so for (y - 1e9)^3, which bends on a far shorter scale than |y|.
  Expr wanted = graph.constant(1);
  if (equation.is_newton && equation.degree &&
      *equation.degree <= static_cast<int>(kMaxPolynomialDegree) &&
      !multiplies_sums(equation.residual)) {
    wanted = graph.input(Input::work, first_free);
    updates.push_back({joined(y, {wanted}), joined(next, {excess(step, y)})});
  }
  // Steps that are each one node become one update, so that a long ring is read and written once.
  for (; step[0].node().op == Op::result && updates.size() > 1; updates.erase(updates.begin()))
    updates[1].values = graph.substitute_state(updates[1].values, updates[0].values);
  for (Update& update : until_solved(equation, next, wanted, first_free))
    updates.push_back(std::move(update));
  return updates;
}

struct Tangent {
  Expr value, slope;
};

// Of c(y) - r, by Horner's rule.
Tangent tangent(const Exprs& c, Expr r, Expr y) {
  Expr slope = y.graph->constant(0), value = c.back();
  for (std::size_t k = c.size() - 1; k-- > 0;) {
    slope = slope * y + value;
    value = value * y + (k == 0 ? c[0] - r : c[k]);
  }
  return {value, slope};
}

// Three steps from r, with one division and no test until the end: each later step corrects the
// last one's inverse slope. That settles nearly every lane, since the residual after a negligible
// step is of the order of its square.
Updates polynomial_newton(const ImplicitEquation& equation, Expr going, Expr astray) {
  const Exprs& c = *equation.coefficients;
  const Expr r = equation.r[0], state = equation.y[0], zero = r.graph->constant(0);
  if (c.size() == 2) {  // one path waits for r alone, so that takes a single operation
    const Expr inverse = apply(Op::inverse_pivot, c[1]);
    return {{{state}, {c[0].is(0) ? r * inverse : apply(Op::msub, r, inverse, c[0] * inverse)}}};
  }

  const Tangent first = tangent(c, r, r);
  Expr inverse = 1.0 / first.slope, y = r - first.value * inverse, step = zero;
  Exprs misses;
  for (int round = 0; round < 2; ++round) {
    const auto [value, slope] = tangent(c, r, y);
    misses.push_back(1.0 - slope * inverse);
    inverse = inverse + inverse * misses.back();
    step = value * inverse;
    y = apply(Op::nmadd, value, inverse, y);
  }
  // The corrected inverse is off by miss^2, so that error is negligible beside the step.
  const Expr uphill = apply(Op::less_equal, inverse, 0.0);
  const Expr unsettled = apply(Op::excess, step, y, uphill + (abs(misses[1]) - 0x1p-13));
  const Update three_steps{{state, going, astray}, {y, unsettled, max_norm(misses) + uphill}};

  const Expr from = where(astray < 1.0, state, r);
  const auto [value, slope] = tangent(c, r, from);
  const Expr move = value * apply(Op::inverse_pivot, slope), next = from - move;
  return {three_steps,
          {{state, going, astray}, {next, excess({move}, {next}), zero}, going, kPolynomialRounds}};
}

}  // namespace

Updates newton(const ImplicitEquation& equation, std::size_t first_free) {
  if (!equation.coefficients) return general_newton(equation, first_free);
  Graph& graph = *equation.y[0].graph;
  return polynomial_newton(equation, graph.input(Input::work, first_free),
                           graph.input(Input::work, first_free + 1));
}

Updates newton_where(Expr wanted, const ImplicitEquation& equation, std::size_t first_free) {
  return until_solved(equation, moved_by(equation.step, equation), wanted, first_free);
}

}  // namespace levysde
