#pragma once

#include <cstdint>

namespace levysde {

enum class Status : std::uint8_t {
  ok,
  overflow,       // a value left the range of doubles
  undefined,      // a coefficient was NaN
  left_domain,    // the step, or its only root, lies outside the domain
  no_root,        // the implicit equation has no root on the right branch
  no_flow,        // the Marcus flow blew up or could not be resolved
  collapsed = 9,  // no substep met the tolerance. The codes between are those of the rules
};

// What became of a lane that the fast route could not serve.
struct Verdict {
  std::uint32_t lane;
  Status status = Status::ok;
  bool several_roots = false;  // y - dt f(y) was seen not to be monotone
};

// Each component's residual is at most this times |y| + |r| + dt |f| + dt |Df| |y|.
inline constexpr double kTolerance = 1e-12;

// Subnormal numbers have no relative accuracy to ask for.
inline constexpr double kToleranceFloor = 0x1p-1022;

}  // namespace levysde
