// Strang splitting. Time moves with the noise, so each half sees the drift at one fixed time.
#include <cmath>

#include "levysde/model/flow.hpp"
#include "levysde/solver/scheme.hpp"

namespace levysde {
namespace {

constexpr std::uint32_t kMostAttempts = 64;
constexpr double kMostSubsteps = 16;   // in a half step, unless they are getting longer
constexpr double kWellResolved = 0.2;  // dt |f'|, at which Heun's step errs by under 1% of itself

struct Attempt {
  Exprs end;
  // strain / room is (h |f'|)^2 for a linear drift. It is NaN if the step can't be used at all.
  Expr strain, room;
};

// The stages measure the stiffness that this lane meets, in any units and without a Jacobian.
Attempt runge_kutta(const Step& step, Expr h) {
  const Equation& equation = step.equation;
  const Exprs x = equation.state(), &k1 = equation.drift;
  const auto [end, k2, k3, k4] = flow_step(x, k1, h);
  Expr strain = maximum(4.0 * max_norm(k3 + scaled(-1.0, k2)), 0.25 * max_norm(k4));
  for (std::size_t i = 0; i < x.size(); ++i) {
    const double low = equation.domain.low[i], high = equation.domain.high[i];
    if (low > -kInfinity) strain = where(low <= minimum(x[i], end[i]), strain, kNaN);
    if (high < kInfinity) strain = where(maximum(x[i], end[i]) <= high, strain, kNaN);
  }
  // At rest, the stages are rounding error.
  return {end, strain, max_norm(k1) + (0x1p-40 / step.dt) * max_norm(x) + 1e-300};
}

Exprs where_each(Expr test, Exprs yes, const Exprs& no) {
  for (std::size_t i = 0; i < yes.size(); ++i) yes[i] = where(test, yes[i], no[i]);
  return yes;
}

// By Runge-Kutta substeps with h |f'| <= 1, mostly just one. They follow a path back from a large
// jump. Where the drift stays stiff they would be too many, and an implicit step does the rest.
// With a row `wanted`, only the lanes in which it is positive move, and it is then cleared.
void add_half_flow(Step& step, const Exprs& rows, std::optional<Expr> wanted = {}) {
  const Equation& equation = step.equation;
  const Exprs x = equation.state();
  const Expr left = rows[0], h = rows[1], attempts = rows[2], last_scale = rows[3];
  const Expr zero = equation.graph->constant(0), half = equation.graph->constant(step.dt / 2);

  const Attempt whole = runge_kutta(step, half);
  const Expr done = whole.strain < whole.room, rest = where(done, zero, half);
  Update first{joined(x, rows),
               joined(where_each(done, whole.end, x), {rest, 0.5 * rest, zero, zero + kInfinity})};
  if (wanted) first = {joined(first.targets, {*wanted}), joined(first.values, {zero}), wanted, 1};
  step.add(std::move(first));

  const auto [end, strain, room] = runge_kutta(step, h);
  const Expr accepted = strain < room, next_left = where(accepted, left - h, left);
  const Expr scale = h * sqrt(room / strain);  // 1 / |f'|
  // On the way back from a jump the scale grows steadily, and the next substep counts on that.
  const Expr easing = where(accepted * (last_scale < scale), minimum(scale / last_scale, 1.5), 1);
  const Expr next_h = where(h < 9.0 * scale, minimum(0.9 * easing * scale, 4.0 * h), 0.1 * h);
  const Expr stays_stiff = accepted * (scale < 1.1 * last_scale) * (last_scale < kInfinity) *
                           (kMostSubsteps * scale < next_left);
  const Expr going = (room < kInfinity) * (attempts < double{kMostAttempts});
  const Exprs next_rows{next_left,
                        where(stays_stiff, zero, where(going, minimum(next_h, next_left), 0)),
                        attempts + 1.0, where(accepted, scale, last_scale)};
  step.add(
      {joined(x, rows), joined(where_each(accepted, end, x), next_rows), h, kMostAttempts + 1});
  step.solve_where(left);
}

Exprs at_midpoint(const Exprs& terms, const Step& step) {
  const Expr t = step.equation.graph->time();
  return t.graph->substitute(terms, {t}, {t + step.dt / 2});
}

Complex amplification(Complex z) {
  const double substeps = std::max(std::ceil(std::abs(z) / 2), 1.0);
  if (substeps > kMostSubsteps) return std::pow(1.0 - z / 2.0, -2);
  const Complex w = z / (2 * substeps);
  return std::pow(1.0 + w * (1.0 + w * (0.5 + w * (1.0 / 6 + w / 24.0))), 2 * substeps);
}

}  // namespace

Scheme splitting_scheme() {
  const auto write = [](Step& step) {
    const Equation& equation = step.equation;
    const Exprs rows = step.work(4);
    add_half_flow(step, rows);
    step.move(equation.state() + at_midpoint(equation.ito_brownian_term(step.dt), step),
              at_midpoint(equation.levy_term(), step));
    step.advance_time();
    add_half_flow(step, rows);
  };
  Scheme scheme{"splitting", write, amplification};
  scheme.weak_order = 2;
  scheme.returns_after_jumps = true;
  return scheme;
}

Scheme guarded_heun_scheme() {
  Scheme scheme = splitting_scheme();
  scheme.write = [](Step& step) {
    const Equation& equation = step.equation;
    Graph& graph = *equation.graph;
    const Exprs x = equation.state(), &k1 = equation.drift, rows = step.work(4);
    const Exprs flags = step.work(2);  // that a half flow is due, and that the noise is
    const Expr t = graph.time(), zero = graph.constant(0), one = graph.constant(1);
    const Exprs noise =
        at_midpoint(equation.ito_brownian_term(step.dt) + equation.levy_term(), step);

    const Exprs move =
        scaled(step.dt, k1) + graph.substitute(noise, x, x + scaled(step.dt / 2, k1));
    const Exprs k2 = graph.substitute(k1, joined(x, {t}), joined(x + move, {t + step.dt}));
    const Exprs change = k2 + scaled(-1.0, k1);
    const Expr easy = step.dt / kWellResolved * max_norm(change) < max_norm(move);
    const Expr hard = where(easy, zero, one);
    step.add({joined(joined(x, rows), flags),
              joined(where_each(easy, x + move + scaled(step.dt / 2, change), x),
                     {zero, zero, zero, zero, hard, hard})});
    step.skip_rest_unless(flags[0]);
    add_half_flow(step, rows, flags[0]);
    step.add({joined(x, flags), joined(x + noise, {one, zero}), flags[1], 1});
    step.advance_time();
    add_half_flow(step, rows, flags[0]);
  };
  return scheme;
}

}  // namespace levysde
