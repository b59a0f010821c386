// What Newton's method needs on packets.
#pragma once

#include "levysde/math/packet.hpp"
#include "levysde/model/op.hpp"

namespace levysde::lane_math {

// Subnormals have no relative accuracy, so they are negligible beside anything.
inline Pack negligible_beside(Pack size) {
  return madd(abs(size), splat(kNegligible), splat(kSmallestNormal));
}

// 1 / x. AVX-512 divides far more slowly than it multiplies, so there each refinement doubles the
// 14 bits of a hardware estimate. Zero and infinity may give NaN.
template <int Refinements>
inline Pack reciprocal(Pack x) {
#if defined(__AVX512F__)
  Pack inverse = _mm512_rcp14_pd(x);
  for (int k = 0; k < Refinements; ++k)
    inverse = madd(inverse, madd(-x, inverse, splat(1)), inverse);
  return inverse;
#else
  return 1.0 / x;
#endif
}

}  // namespace levysde::lane_math
