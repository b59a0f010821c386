#include "math/special.hpp"

#include <cmath>
#include <unsupported/Eigen/SpecialFunctions>

#include "math/exponential.hpp"

#ifdef __APPLE__
extern "C" double lgamma_r(double, int*);  // in the library, but hidden by its header
#endif

namespace levysde::special {
namespace {

// scaled * exp(|x|), which may be finite where the exponential is not.
Pack unscaled(Pack scaled, Pack x) {
  const Pack root = lane_math::exp(abs(x) / 2);
  return scaled * root * root;
}

// The sum over k >= 0 of (x + k)^-s, for x > 0.
double hurwitz_zeta(double s, double x) {
  if (x > 1e9) return std::pow(x, 1 - s) * (1 / (s - 1) + 0.5 / x);
  return Eigen::numext::zeta(s, x);
}

}  // namespace

double gammaln(double x) {
  if (std::isinf(x)) return x;
#ifdef _WIN32
  return std::lgamma(x);
#else
  int sign;  // std::lgamma would write it to a global
  return ::lgamma_r(x, &sign);
#endif
}

double psi(double x) {
  if (x == 0) return -1 / x;
  if (x < 0)
    return x == std::floor(x) ? kNaN : psi(1 - x) - kPi / std::tan(kPi * (x - std::rint(x)));
  return x < kInfinity ? Eigen::numext::digamma(x) : x;
}

double polygamma(double order, double x) {
  if (!(order >= 1 && order <= 170 && order == std::floor(order) && x > -kInfinity)) return kNaN;
  const double s = order + 1, sign = std::fmod(s, 2) == 0 ? 1 : -1, part = x - std::floor(x);
  const double factor = sign * std::tgamma(s);
  if (x > 0) return factor * hurwitz_zeta(s, x);
  if (part == 0) return factor * kInfinity;
  // The sum over all whole k, less the terms with k < 0.
  return factor * (hurwitz_zeta(s, part) +
                   sign * (hurwitz_zeta(s, std::ceil(x) - x) - hurwitz_zeta(s, 1 - x)));
}

#ifdef _WIN32
double j0(double x) { return std::isinf(x) ? kNaN : ::_j0(x); }
double j1(double x) { return std::isinf(x) ? kNaN : ::_j1(x); }
#else
double j0(double x) { return std::isinf(x) ? kNaN : ::j0(x); }
double j1(double x) { return std::isinf(x) ? kNaN : ::j1(x); }
#endif
Pack i0e(Pack x) { return Eigen::internal::pbessel_i0e<EigenPack>(x); }
Pack i1e(Pack x) { return Eigen::internal::pbessel_i1e<EigenPack>(x); }
Pack i0(Pack x) { return unscaled(i0e(x), x); }
Pack i1(Pack x) { return unscaled(i1e(x), x); }

}  // namespace levysde::special
