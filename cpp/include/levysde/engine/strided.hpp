#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <stdexcept>

namespace levysde {

// A view of someone else's array, indexed by path, time and component. Strides count values.
template <class T>
struct Strided {
  T* data = nullptr;
  std::array<std::size_t, 3> shape{};
  std::array<std::ptrdiff_t, 3> strides{};

  T& operator()(std::size_t path, std::size_t time, std::size_t component) const {
    return data[static_cast<std::ptrdiff_t>(path) * strides[0] +
                static_cast<std::ptrdiff_t>(time) * strides[1] +
                static_cast<std::ptrdiff_t>(component) * strides[2]];
  }

  void require(std::size_t paths, std::size_t times, std::size_t components) const {
    if (shape != std::array{paths, times, components}) {
      throw std::invalid_argument("an array's shape does not fit the run");
    }
  }
};

inline void copy_strided(const double* from, std::ptrdiff_t from_stride, double* to,
                         std::ptrdiff_t to_stride, std::size_t count) {
  if (from_stride == 1 && to_stride == 1) return void(std::copy_n(from, count, to));
  for (; count > 0; --count, from += from_stride, to += to_stride) *to = *from;
}

}  // namespace levysde
