// The error function and its complements on packets.
#pragma once

#include "math/exponential.hpp"

namespace levysde::lane_math {

// exp(a^2) erfc(a), for a >= 0. The change of variable is Shepherd and Laframboise's (1981).
inline Pack erfcx_of_size(Pack a) {
  const Pack finite = at_most(a, 1e300), u = finite / (finite + 4.0);
  return madd(0.5 * u, polynomial(madd(u, splat(2), splat(-1)), kErfcx), splat(0.5)) / (a + 0.5);
}

// exp(sign x^2), without the error of rounding the square.
inline Pack exp_of_square(Pack x, double sign) {
  const Pack a = at_most(abs(x), 28);
  return exp(sign * a * a) * madd(product_error(a, a), splat(sign), splat(1));
}

inline Pack erfc(Pack x) {
  const Pack tail = exp_of_square(x, -1) * erfcx_of_size(abs(x));
  return x < 0.0 ? 2.0 - tail : tail;
}

inline Pack erfcx(Pack x) {
  const Pack right = erfcx_of_size(abs(x));
  if (lanes_lt(x, splat(0)) == 0) return right;
  return x < 0.0 ? 2.0 * exp_of_square(x, 1) - right : right;
}

inline Pack erf(Pack x) {
  const Pack near = madd(x, polynomial(x * x, kErf), x), a = at_most(abs(x), 6);
  if (lanes_above(a, 1) == 0) return near;
  return a > 1.0 ? flipped(1.0 - Octaves(-a * a).exp() * erfcx_of_size(a), bits_of(x)) : near;
}

}  // namespace levysde::lane_math
