// Constants that C++17 lacks, and the bits of a number.
#pragma once

#include <cstring>
#include <limits>

namespace levysde {

inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kLargest = std::numeric_limits<double>::max();
inline constexpr double kPi = 3.14159265358979323846, kHalfPi = kPi / 2;
inline constexpr double kRootTwo = 1.41421356237309504880, kRootHalf = kRootTwo / 2;
inline constexpr double kTwoOverRootPi = 1.12837916709551257390;
inline constexpr double kLogTwo = 0.69314718055994530942;

template <class To, class From>
To bit_cast(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

}  // namespace levysde
