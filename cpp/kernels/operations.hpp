// The table of operations: for each, its name, its value and its derivative. The value's signature
// gives the arity, and says whether it works on packets or lane by lane. The kernels are made
// from the values, and src/model/op.cpp reads the rest.
#pragma once

#include <cmath>
#include <variant>

#include "levysde/model/derivative.hpp"
#include "math/algebraic.hpp"
#include "math/error_function.hpp"
#include "math/logarithm.hpp"
#include "math/special.hpp"
#include "math/trigonometric.hpp"

namespace levysde::operations {

// e = op(a, b, c), to be differentiated in operand k.
struct At {
  Expr e, a, b, c;
  int k;

  Expr number(double value) const { return e.graph->constant(value); }
  Expr of(Op op) const { return apply(op, a); }
};

struct Operation {
  Op op;
  const char* name;
  std::variant<std::monostate, Pack (*)(Pack), Pack (*)(Pack, Pack), Pack (*)(Pack, Pack, Pack),
               double (*)(double), double (*)(double, double)>
      value{};
  Slope (*slope)(At) = nullptr;
  bool cheap = false;  // a few plain IEEE instructions, no more than a loop's own bookkeeping

  constexpr int arity() const { return std::array{0, 1, 2, 3, 1, 2}[value.index()]; }
  constexpr bool lane_by_lane() const { return value.index() > 3; }
};

inline constexpr bool kCheap = true;

inline Pack truth(Mask holds) { return holds ? splat(1) : splat(0); }
inline Pack sign(Pack a) { return a > 0.0 ? splat(1) : (a < 0.0 ? splat(-1) : abs(a)); }
// These pass NaN on, as NumPy's do.
inline Pack smaller(Pack a, Pack b) { return a == a ? (a < b ? a : b) : a; }
inline Pack larger(Pack a, Pack b) { return a == a ? (a > b ? a : b) : a; }
// Subnormals have no relative accuracy, so they are negligible beside anything.
inline Pack negligible_beside(Pack size) {
  return madd(abs(size), splat(kNegligible), splat(lane_math::kSmallestNormal));
}

inline Slope flat(At x) { return x.number(0); }
inline Slope unit(At x) { return x.number(1); }
inline Slope cusp(Expr slope) { return {slope, Slope::may_be_infinite}; }
inline Slope choice(Expr test, bool first) {
  return {test, first ? Slope::one_if : Slope::one_unless};
}

inline Slope power_slope(At x, Expr base) {
  const Expr slope =
      x.k == 0 ? x.b * pow(base, x.b - 1.0) : where(x.e, x.e * apply(Op::log, base), 0);
  return x.b.constant().value_or(0) >= 1 ? slope : cusp(slope);
}

inline Slope exprel_slope(At x) {
  Expr series = x.number(0);  // near 0, where the closed form cancels
  for (const double term : {1 / 5760., 1 / 840., 1 / 144., 1 / 30., 1 / 8., 1 / 3., 1 / 2.}) {
    series = series * x.a + term;
  }
  return where(abs(x.a) < 0x1p-5, series, (x.of(Op::exp) - x.e) / x.a);
}

// e / a for a Bessel function of order 1.
inline Expr over_argument(At x) { return where(x.a, x.e / x.a, 0.5); }

namespace packet = Eigen::internal;

// clang-format off
inline constexpr Operation kTable[] = {
  {Op::constant, "constant"}, {Op::time, "time"}, {Op::input, "input"},
  {Op::call, "call"}, {Op::result, "result"},

  {Op::copy, "copy", [](Pack a) { return a; }, unit, kCheap},
  {Op::negative, "negative", [](Pack a) { return -a; }, [](At x) -> Slope { return x.number(-1); }, kCheap},
  {Op::absolute, "absolute", [](Pack a) { return abs(a); }, [](At x) -> Slope { return x.of(Op::sign); }, kCheap},
  {Op::sign, "sign", sign, flat},
  {Op::copysign, "copysign", lane_math::copysign,
   [](At x) -> Slope { return x.k == 0 ? x.of(Op::sign) * apply(Op::sign, x.e) : x.number(0); }},
  {Op::floor, "floor", lane_math::floor, flat},
  {Op::ceil, "ceil", [](Pack a) -> Pack { return packet::pceil<EigenPack>(a); }, flat},
  {Op::rint, "rint", [](Pack a) -> Pack { return packet::print<EigenPack>(a); }, flat},
  {Op::fmod, "fmod", lane_math::fmod,
   [](At x) -> Slope { return x.k == 0 ? x.number(1) : apply(Op::rint, (x.e - x.a) / x.b); }},

  {Op::add, "add", [](Pack a, Pack b) { return a + b; }, unit, kCheap},
  {Op::subtract, "subtract", [](Pack a, Pack b) { return a - b; },
   [](At x) -> Slope { return x.number(x.k == 0 ? 1 : -1); }, kCheap},
  {Op::multiply, "multiply", [](Pack a, Pack b) { return a * b; },
   [](At x) -> Slope { return x.k == 0 ? x.b : x.a; }, kCheap},
  {Op::divide, "divide", [](Pack a, Pack b) { return a / b; },
   [](At x) -> Slope { return x.k == 0 ? 1.0 / x.b : -(x.e / x.b); }},
  {Op::madd, "madd", [](Pack a, Pack b, Pack c) { return madd(a, b, c); },
   [](At x) -> Slope { return x.k == 0 ? x.b : x.k == 1 ? x.a : x.number(1); }, kCheap},
  {Op::msub, "msub", [](Pack a, Pack b, Pack c) { return madd(a, b, -c); },
   [](At x) -> Slope { return x.k == 0 ? x.b : x.k == 1 ? x.a : x.number(-1); }, kCheap},
  {Op::nmadd, "nmadd", [](Pack a, Pack b, Pack c) { return madd(-a, b, c); },
   [](At x) -> Slope { return x.k == 0 ? -x.b : x.k == 1 ? -x.a : x.number(1); }, kCheap},
  {Op::abs_madd, "abs_madd", [](Pack a, Pack b, Pack c) { return abs(a * b) + c; },
   [](At x) -> Slope { return x.k == 2 ? x.number(1) : apply(Op::sign, x.a * x.b) * (x.k == 0 ? x.b : x.a); }, kCheap},

  {Op::minimum, "minimum", smaller, [](At x) { return choice(x.a <= x.b, x.k == 0); }},
  {Op::maximum, "maximum", larger, [](At x) { return choice(x.b <= x.a, x.k == 0); }},
  {Op::less, "less", [](Pack a, Pack b) { return truth(a < b); }, flat},
  {Op::less_equal, "less_equal", [](Pack a, Pack b) { return truth(a <= b); }, flat},
  {Op::equal, "equal", [](Pack a, Pack b) { return truth(a == b); }, flat},
  {Op::not_equal, "not_equal", [](Pack a, Pack b) { return truth(a != b); }, flat},
  {Op::where, "where", [](Pack a, Pack b, Pack c) { return a != 0.0 ? b : c; },
   [](At x) { return x.k == 0 ? flat(x) : choice(x.a, x.k == 1); }, kCheap},

  {Op::sqrt, "sqrt", lane_math::sqrt, [](At x) { return cusp(0.5 / x.e); }},
  {Op::cbrt, "cbrt", lane_math::cbrt, [](At x) { return cusp((1.0 / 3) / (x.e * x.e)); }},
  {Op::hypot, "hypot", lane_math::hypot,
   [](At x) -> Slope { return where(x.e, (x.k == 0 ? x.a : x.b) / x.e, 0); }},
  {Op::power, "power", lane_math::power, [](At x) { return power_slope(x, x.a); }},
  {Op::signed_power, "signed_power", [](Pack a, Pack b) { return sign(a) * lane_math::power(abs(a), b); },
   [](At x) { return power_slope(x, abs(x.a)); }},
  {Op::exp, "exp", lane_math::exp, [](At x) -> Slope { return x.e; }},
  {Op::expm1, "expm1", lane_math::expm1, [](At x) -> Slope { return x.of(Op::exp); }},
  {Op::exprel, "exprel", lane_math::exprel, exprel_slope},
  {Op::log, "log", lane_math::log, [](At x) -> Slope { return 1.0 / x.a; }},
  {Op::log1p, "log1p", lane_math::log1p, [](At x) -> Slope { return 1.0 / (1.0 + x.a); }},

  {Op::sin, "sin", lane_math::sin, [](At x) -> Slope { return x.of(Op::cos); }},
  {Op::cos, "cos", lane_math::cos, [](At x) -> Slope { return -x.of(Op::sin); }},
  {Op::tan, "tan", lane_math::tan, [](At x) -> Slope { return 1.0 + x.e * x.e; }},
  {Op::arcsin, "arcsin", lane_math::arcsin, [](At x) -> Slope { return 1.0 / sqrt((1.0 - x.a) * (1.0 + x.a)); }},
  {Op::arccos, "arccos", lane_math::arccos, [](At x) -> Slope { return -1.0 / sqrt((1.0 - x.a) * (1.0 + x.a)); }},
  {Op::arctan, "arctan", lane_math::arctan, [](At x) -> Slope { return 1.0 / (1.0 + x.a * x.a); }},
  {Op::arctan2, "arctan2", lane_math::arctan2,
   [](At x) -> Slope { return (x.k == 0 ? x.b : -x.a) / (x.a * x.a + x.b * x.b); }},
  {Op::sinh, "sinh", lane_math::sinh, [](At x) -> Slope { return x.of(Op::cosh); }},
  {Op::cosh, "cosh", lane_math::cosh, [](At x) -> Slope { return x.of(Op::sinh); }},
  {Op::tanh, "tanh", lane_math::tanh, [](At x) -> Slope { return 1.0 - x.e * x.e; }},
  {Op::arcsinh, "arcsinh", lane_math::arcsinh, [](At x) -> Slope { return 1.0 / apply(Op::hypot, x.a, 1.0); }},
  {Op::arccosh, "arccosh", lane_math::arccosh, [](At x) -> Slope { return 1.0 / (sqrt(x.a - 1.0) * sqrt(x.a + 1.0)); }},
  {Op::arctanh, "arctanh", lane_math::arctanh, [](At x) -> Slope { return 1.0 / ((1.0 - x.a) * (1.0 + x.a)); }},

  {Op::erf, "erf", lane_math::erf, [](At x) -> Slope { return kTwoOverRootPi * apply(Op::exp, -(x.a * x.a)); }},
  {Op::erfc, "erfc", lane_math::erfc, [](At x) -> Slope { return -kTwoOverRootPi * apply(Op::exp, -(x.a * x.a)); }},
  {Op::erfcx, "erfcx", lane_math::erfcx,  // far out the exact slope cancels, and its asymptote is better
   [](At x) -> Slope { return where(x.a < 500.0, 2.0 * x.a * x.e - kTwoOverRootPi, -(x.e / (x.a + 1.0 / x.a))); }},
  {Op::gamma, "gamma", [](double a) { return std::tgamma(a); }, [](At x) -> Slope { return x.e * x.of(Op::psi); }},
  {Op::gammaln, "gammaln", special::gammaln, [](At x) -> Slope { return x.of(Op::psi); }},
  {Op::psi, "psi", special::psi, [](At x) -> Slope { return apply(Op::polygamma, 1.0, x.a); }},
  {Op::polygamma, "polygamma", special::polygamma,
   [](At x) -> Slope { return x.k == 0 ? x.number(0) : apply(Op::polygamma, x.a + 1.0, x.b); }},
  {Op::j0, "j0", special::j0, [](At x) -> Slope { return -x.of(Op::j1); }},
  {Op::j1, "j1", special::j1, [](At x) -> Slope { return x.of(Op::j0) - over_argument(x); }},
  {Op::i0, "i0", special::i0, [](At x) -> Slope { return x.of(Op::i1); }},
  {Op::i1, "i1", special::i1, [](At x) -> Slope { return x.of(Op::i0) - over_argument(x); }},
  {Op::i0e, "i0e", special::i0e, [](At x) -> Slope { return x.of(Op::i1e) - x.of(Op::sign) * x.e; }},
  {Op::i1e, "i1e", special::i1e, [](At x) -> Slope { return x.of(Op::i0e) - over_argument(x) - x.of(Op::sign) * x.e; }},

  // 1 / a where a is positive and finite, else NaN.
  {Op::inverse_pivot, "inverse_pivot", [](Pack a) { return ((a > 0.0) & (a < kInfinity)) ? 1.0 / a : splat(kNaN); },
   [](At x) -> Slope { return -(x.e * x.e); }},
  // A little above a: the second point of a forward difference.
  {Op::nudged, "nudged", [](Pack a) { return a + (abs(a) > 1e-290 ? kNegligible * abs(a) : splat(0x1p-40)); }, unit},
  // A test, so without a derivative: positive if c is, or if a is not negligible beside b.
  {Op::excess, "excess", [](Pack a, Pack b, Pack c) { return larger(abs(a) - negligible_beside(b), c); }, nullptr, kCheap},
};
// clang-format on

}  // namespace levysde::operations
