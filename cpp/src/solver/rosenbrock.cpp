// The two-stage Rosenbrock method with gamma = 1 - 1/sqrt(2). It is L-stable, and has order 2 with
// any approximation to the Jacobian. The noise enters both stages as a constant force.
//
// The estimate never reads the increment: steps that look ahead converge to another equation. It
// sees the noise by probing the coefficients at some standard deviations to either side.
#include "levysde/solver/rosenbrock.hpp"

#include <cmath>

#include "levysde/model/polynomial.hpp"
#include "levysde/solver/status.hpp"

namespace levysde {
namespace {

constexpr double kGamma = 1 - kRootHalf;
constexpr double kGolden = 0.6180339887498949;  // in step with no period or symmetry

// In units of rtol. Each keeps the bias over a unit of the equation's own time near rtol.
constexpr double kDriftError = 2;        // a first-order step's error, beside the size
constexpr double kNoisyMode = 25;        // (h k)^2, for a mode of rate k that has noise
constexpr double kNoiseChange = 10;      // the squared relative change of the diffusion
constexpr double kNegligibleSpread = 4;  // of a mode that need not be resolved, beside the size

constexpr double kLoosestMode = 0.5;     // the implicit solve keeps what is seen of (h k)^2 below 3
constexpr double kLoosestSpread = 0.02;  // of the size. More would hide a mode behind its own noise
constexpr double kNoiseInSize = 4;       // standard deviations of a substep
constexpr double kRoundingOfTerms = 0x1p-40;
constexpr double kLeastTolerance = 1e-290;
constexpr double kFromNothing = 0x1p-16;  // of dt: t^2 has no relative accuracy at t = 0
constexpr double kClearance = 7;          // standard deviations, from an edge of the domain
constexpr double kAtTheEdge = 0x1p-36;    // of dt: a path that gets so near is really leaving

Exprs operator-(const Exprs& a, const Exprs& b) { return a + scaled(-1.0, b); }

Exprs larger(Exprs a, const Exprs& b) {
  for (std::size_t i = 0; i < a.size(); ++i)
    a[i] = a[i].id == b[i].id ? a[i] : maximum(abs(a[i]), abs(b[i]));
  return a;
}

// The value at the centre, and the odd and the even part of its change at the two probes.
struct Probed {
  Exprs centre, odd, even;
};

class Rosenbrock {
 public:
  Rosenbrock(const Equation& equation, const Tolerance& tolerance, Expr start, Expr h, double dt)
      : equation_(equation),
        graph_(*equation.graph),
        tolerance_(tolerance),
        x_(equation.state()),
        h_(h),
        share_(h * (1 / dt)),
        // A forcing that switches at either end is taken from within.
        inset_(minimum(0x1p-49 * (abs(graph_.time()) + dt), 0x1p-10 * h)),
        first_(start + inset_),
        last_(start + h - inset_),
        within_(start + (1 - kGolden) * h),
        implicit_(linearised(), kGamma * h),
        drift_(equation.stratonovich ? equation.drift + equation.ito_correction() : equation.drift),
        noise_(equation.brownian_term()),
        f_(at(drift_, first_, x_)),
        forcing_(scaled(kGamma * h, at(drift_, last_, x_) - f_)),
        k1_(solve(scaled(h, f_) + forcing_)),
        kick_(typical(at(noise_, first_, x_))),
        spread_(solve(kick_)),
        stage_(probed(drift_, x_ + k1_)),
        k2_(second_stage(stage_.centre, k1_, equation.zeros())),
        ahead_(x_ + scaled(1.5, k1_) + scaled(0.5, k2_)) {}

  Attempt attempt() const {
    const Exprs allowed = tolerances();
    Exprs strains = drift_strains(allowed);
    for (const Exprs& more : {diffusion_strains(allowed), edge_strains()})
      strains = joined(strains, more);
    const Expr terms = max_norm(joined(f_, kick_));
    const Expr undefined = graph_.constant(static_cast<double>(Status::undefined));
    const Expr nearby = max_norm(joined(stage_.even, joined(stage_.centre, varied().even)));
    const Expr lost = (max_norm(joined(k1_, spread_)) < kInfinity) * (1.0 - (0.0 <= nearby));
    const Expr cause =
        where(terms < kInfinity, where(lost, undefined, static_cast<double>(Status::collapsed)),
              where(1.0 - (0.0 <= terms), undefined, static_cast<double>(Status::overflow)));
    return {equation_.diffusion.empty() ? ahead_ : noisy_end(), ahead_, spread_,
            reduce(Op::maximum, strains), cause};
  }

 private:
  Exprs at(const Exprs& values, Expr time, const Exprs& state) const {
    return graph_.substitute(values, joined(x_, {graph_.time()}), joined(state, {time}));
  }

  Equation linearised() const {
    Equation copy = equation_;
    copy.drift = at(copy.drift, first_, x_);
    for (Entry& entry : copy.drift_jacobian) entry.value = at({entry.value}, first_, x_)[0];
    return copy;
  }

  Exprs solve(const Exprs& right_side) const {
    const auto is_zero = [](Expr value) { return value.is(0); };
    if (std::all_of(right_side.begin(), right_side.end(), is_zero)) return right_side;
    return implicit_.solve(right_side);
  }

  // With increments of about one standard deviation, uneven so that they cancel in no mode.
  // A `twist` gives another such set.
  Exprs typical(const Exprs& values, double twist = 0) const {
    Exprs increments;
    for (std::size_t j = 0; j < equation_.n_brownian; ++j) {
      const double place = std::fmod(0.25 + static_cast<double>(j) * kGolden, 1.0);
      const double size = place < 0.5 ? 0.75 + place : -0.25 - place;
      increments.push_back(size * std::cos(twist * static_cast<double>(j)) * sqrt(h_));
    }
    return graph_.substitute(values, graph_.inputs(Input::dB, increments.size()), increments);
  }

  Probed probed(const Exprs& values, const Exprs& point) const {
    const Exprs move = scaled(tolerance_.reach(), spread_), centre = at(values, last_, point);
    const Exprs up = at(values, last_, point + move), down = at(values, last_, point - move);
    return {centre, scaled(0.5, difference(up, down)),
            scaled(0.5, difference(up, centre) + difference(down, centre))};
  }

  Probed varied() const { return probed(typical(noise_), ahead_); }

  // Exactly 0 where the two are one node.
  static Exprs difference(Exprs a, const Exprs& b) {
    for (std::size_t i = 0; i < a.size(); ++i) a[i] = a[i].id == b[i].id ? 0.0 * a[i] : a[i] - b[i];
    return a;
  }

  // How far the values at the start's state depart from a straight line in time.
  Exprs bend(const Exprs& values) const {
    const Exprs before = at(values, first_, x_);
    return difference(at(values, within_, x_), before) -
           scaled(1 - kGolden, difference(at(values, last_, x_), before));
  }

  Exprs second_stage(const Exprs& f, const Exprs& k1, const Exprs& push) const {
    return solve(scaled(h_, f) + push - forcing_ - scaled(2.0, k1));
  }

  // The change of g dB along a move.
  Exprs noise_slope(const Exprs& move) const {
    Exprs term = equation_.zeros();
    for (const auto& [row, column, slope] :
         jacobian(noise_, equation_.domain, Differences::central))
      term[row] = term[row] + along(move[column], slope);
    return at(term, first_, x_);
  }

  Exprs noisy_end() const {
    const Exprs before = at(noise_, first_, x_);
    const Exprs push = before + scaled(0.5, difference(at(noise_, last_, ahead_), before)) +
                       scaled(0.5, noise_slope(noise_)) -
                       scaled(h_, at(equation_.ito_correction(), first_, x_));
    const Exprs k1 = k1_ + solve(push);
    Exprs f = at(drift_, last_, x_ + k1);
    if (!polynomial_degree(drift_)) {  // a rare increment goes beyond the probes
      for (std::size_t i = 0; i < f.size(); ++i)
        f[i] = where(abs(f[i]) < kInfinity, f[i], stage_.centre[i]);
    }
    return x_ + scaled(1.5, k1) + scaled(0.5, second_stage(f, k1, push));
  }

  Expr diagonal(std::size_t i) const { return implicit_.matrix[i].value; }

  // A size has no memory, or one far jump would loosen the tolerance for good.
  Exprs tolerances() const {
    Exprs all = graph_.substitute(implicit_.scales, implicit_.r, equation_.zeros());
    for (std::size_t i = 0; i < all.size(); ++i) {
      const Expr size = maximum(abs(x_[i]), abs(ahead_[i])) + kNoiseInSize * abs(spread_[i]);
      Expr allowed = tolerance_.rtol * size + (tolerance_.atol_of(i) + kLeastTolerance);
      if (all.size() > 1)
        allowed = allowed + kRoundingOfTerms * all[i] / maximum(abs(diagonal(i)), 1.0);
      const Expr has_begun = abs(x_[i]) + abs(f_[i]) + abs(kick_[i]) + (kFromNothing < share_);
      all[i] = where(has_begun, allowed, kLargest);
    }
    return all;
  }

  Exprs drift_strains(const Exprs& allowed) const {
    const double reach = tolerance_.reach();
    const Exprs curved = solve(scaled(0.5 / (reach * reach) * h_, stage_.even));
    const Exprs bent = solve(scaled(h_, bend(drift_)));
    // What h Df makes of a move, once the implicit solve has damped it.
    const auto response = [&](const Exprs& move) {
      return scaled(1 / kGamma, difference(solve(move), move));
    };
    const Exprs once = response(spread_), twice = response(once);
    const Exprs found = solve(scaled(1 / reach * h_, stage_.odd));

    Exprs strains;
    for (std::size_t i = 0; i < x_.size(); ++i) {
      const Expr error = 0.5 * abs(k1_[i] + k2_[i]) + abs(curved[i]) + abs(bent[i]);
      const Expr nonlinear = 1 / (reach * reach) * abs(difference({found[i]}, {once[i]})[0]);
      const Expr missed = abs(twice[i]) + nonlinear, moved = abs(once[i]) + nonlinear;
      // The scatter of an unresolved mode is no error of the drift.
      strains.push_back(error / (kDriftError * allowed[i] + 0.3 * missed));
      if (missed.is(0)) continue;
      // The variance of the mode that responds is kick moved^3 / (2 missed^2), at any h k.
      const double per_spread = std::max(1 / kNegligibleSpread, tolerance_.rtol / kLoosestSpread);
      const Expr unit = per_spread / allowed[i], m = unit * moved, e = unit * missed;
      const Expr kick = unit * maximum(abs(kick_[i]), abs(spread_[i]));
      const double resolved = std::min(kNoisyMode * tolerance_.rtol, kLoosestMode);
      const Expr room = resolved * (abs(spread_[i]) + abs(once[i])) + kLeastTolerance;
      strains.push_back(where(1.0 - (kick * m * m * m <= 2.0 * e * e), missed / room, 0));
    }
    return strains;
  }

  Exprs diffusion_strains(const Exprs& allowed) const {
    const Probed noise = varied();
    const Exprs shift = difference(noise.centre, kick_), bent = bend(typical(noise_));
    // Several noises may cancel along one set of increments, as those of Lévy's area always do.
    const Exprs other = typical(noise_, 2 * kPi * kGolden);
    const Exprs kick = larger(kick_, at(other, first_, x_));
    const Exprs odd = larger(typical(noise_slope(noise_)), typical(noise_slope(other)));
    Exprs strains;
    for (std::size_t i = 0; i < x_.size(); ++i) {
      const Expr even = abs(shift[i]) + abs(bent[i]);
      const Expr kink = 1 / tolerance_.reach() * abs(noise.even[i]);
      const Expr size = abs(kick[i]) + even + kink + kLeastTolerance, unit = 1.0 / size;
      if (!kink.is(0)) {  // no substep resolves a break, but a brief one does little harm
        const Expr seen = kink * unit, brief = (1 / tolerance_.rtol) * share_;
        strains.push_back(minimum((1 / tolerance_.rtol) * (seen * seen), brief * brief));
      }
      if (even.is(0) && odd[i].is(0)) continue;
      const Expr turn = odd[i] * unit, change = even * unit + turn * turn;
      // Where a diffusion vanishes, no substep resolves it. The drift's move over the
      // whole of dt gives a scale there, and failing that a little of the noise's own.
      const Expr travel = abs(h_ * f_[i]) / (share_ + (1 / kGamma) * abs(1.0 - diagonal(i)));
      const Expr floor = kNegligibleSpread * travel + 0x1p-10 * size / sqrt(share_);
      const Expr weight = (even + abs(odd[i])) / (0.25 * allowed[i] + tolerance_.rtol * floor);
      strains.push_back(
          minimum(change * change * (1 / (kNoiseChange * tolerance_.rtol)), weight * weight));
    }
    return strains;
  }

  // A path must not fail by a long substep near an edge that the true one never reaches.
  Exprs edge_strains() const {
    Exprs strains;
    for (std::size_t i = 0; i < x_.size(); ++i) {
      for (const auto& [edge, inward] :
           {std::pair{equation_.domain.low[i], 1.0}, std::pair{equation_.domain.high[i], -1.0}}) {
        if (!std::isfinite(edge)) continue;
        const Expr is_near = inward * (ahead_[i] - edge) < kClearance * abs(spread_[i]);
        strains.push_back(2.0 * (is_near * (kAtTheEdge < share_)));
      }
    }
    return strains;
  }

  const Equation& equation_;
  Graph& graph_;
  const Tolerance& tolerance_;
  const Exprs x_;
  const Expr h_, share_, inset_, first_, last_, within_;
  const ImplicitEquation implicit_;
  const Exprs drift_, noise_;  // in Itô's form, and g dB
  const Exprs f_, forcing_;  // the drift at the start, and the stages' term for its change in time
  const Exprs k1_;
  const Exprs kick_, spread_;  // a typical g dB, before and after the implicit solve
  const Probed stage_;
  const Exprs k2_, ahead_;
};

}  // namespace

Attempt attempt_substep(const Equation& equation, const Tolerance& tolerance, Expr start, Expr h,
                        double dt) {
  return Rosenbrock(equation, tolerance, start, h, dt).attempt();
}

}  // namespace levysde
