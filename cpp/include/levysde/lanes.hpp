// Rows of lanes. A row holds one quantity for several paths, and is padded to whole SIMD packets.
#pragma once

#include <new>
#include <vector>

#include "levysde/kernels.hpp"
#include "levysde/numbers.hpp"

namespace levysde {

inline std::size_t packet_size() { return kernels().packet_size; }
inline std::size_t padded(std::size_t count) {
  return (count + packet_size() - 1) & ~(packet_size() - 1);
}

template <class T>
struct PacketAllocator {
  using value_type = T;

  PacketAllocator() = default;
  template <class Other>
  PacketAllocator(const PacketAllocator<Other>&) {}

  T* allocate(std::size_t count) {
    return static_cast<T*>(::operator new(count * sizeof(T), std::align_val_t{kPacketAlignment}));
  }
  void deallocate(T* values, std::size_t) {
    ::operator delete(values, std::align_val_t{kPacketAlignment});
  }
  bool operator==(const PacketAllocator&) const { return true; }
  bool operator!=(const PacketAllocator&) const { return false; }
};

template <class T>
using Aligned = std::vector<T, PacketAllocator<T>>;

}  // namespace levysde
