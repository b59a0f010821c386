// Special functions, as SciPy defines them. All are safe to call from any thread.
#pragma once

#include "pack.hpp"

namespace levysde::special {

double gammaln(double x);
double psi(double x);
double polygamma(double order, double x);  // for a whole order from 1
double j0(double x);
double j1(double x);
Pack i0(Pack x);
Pack i1(Pack x);
Pack i0e(Pack x);
Pack i1e(Pack x);

}  // namespace levysde::special
