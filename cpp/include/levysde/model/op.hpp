// The operations of the expression graph, and the loops that apply them to rows of lanes. Each is
// defined by its row in kernels/operations.hpp.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace levysde {

// In no particular order.
// clang-format off
enum class Op : std::uint8_t {
  constant, time, input, call, result,
  copy, negative, absolute, sign, copysign, floor, ceil, rint, fmod,
  add, subtract, multiply, divide, madd, msub, nmadd, abs_madd,
  minimum, maximum, less, less_equal, equal, not_equal, where,
  sqrt, cbrt, hypot, power, signed_power, exp, expm1, exprel, log, log1p,
  sin, cos, tan, arcsin, arccos, arctan, arctan2, sinh, cosh, tanh, arcsinh, arccosh, arctanh,
  erf, erfc, erfcx, gamma, gammaln, psi, polygamma, j0, j1, i0, i1, i0e, i1e,
  inverse_pivot, nudged, excess,
};
// clang-format on
inline constexpr std::size_t kMaxOperations = 96;

inline constexpr double kNegligible = 0x1p-26;  // its square is rounding error

std::vector<Op> all_operations();
const char* name_of(Op op);  // that of the ufunc, where NumPy or SciPy has one
int arity(Op op);            // 0 for the leaves, and for the two halves of a call

// Rows hold padded(count) values. The output may be one of the operands.
using Kernel = void (*)(double* out, const double* a, const double* b, const double* c,
                        std::size_t count);

// Bit k of `uniform` says that operand k is one value for all lanes, not a row. A lane's result
// has the same bits whichever kernel makes it, and whatever its neighbours hold.
Kernel kernel_for(Op op, unsigned uniform);

// Writes the sine of a to `out`, and the cosine, which shares most of the work, to row c.
Kernel sine_and_cosine_kernel();

// out = a + b
inline void add_rows(double* out, const double* a, const double* b, std::size_t count) {
  kernel_for(Op::add, 0)(out, a, b, nullptr, count);
}

double apply(Op op, double a, double b, double c);

}  // namespace levysde
