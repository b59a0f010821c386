// Special functions of one lane, as SciPy defines them. All are safe to call from any thread.
#pragma once

namespace levysde::special {

double erfcx(double x);
double gammaln(double x);
double psi(double x);
double polygamma(double order, double x);  // for a whole order from 1
double j0(double x);
double j1(double x);
double i0(double x);
double i1(double x);
double i0e(double x);
double i1e(double x);

}  // namespace levysde::special
