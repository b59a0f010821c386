// One SIMD packet holds the same quantity for several paths.
#pragma once

#include <Eigen/Core>

#include "levysde/kernels.hpp"
#include "levysde/numbers.hpp"

namespace levysde {

// Eigen's packet supplies the maths; the compiler's vector operators supply +, <, ?: and so on.
using EigenPack = Eigen::internal::packet_traits<double>::type;
using Pack = double __attribute__((vector_size(sizeof(EigenPack))));
using Bits = std::uint64_t __attribute__((vector_size(sizeof(Pack))));
using Mask = decltype(Pack{} < Pack{});

inline constexpr std::size_t kLanes = sizeof(Pack) / sizeof(double);
inline constexpr unsigned kAllLanes = (1u << kLanes) - 1;
static_assert(kLanes <= kWidestPacket);

constexpr std::size_t whole_packets(std::size_t count) {
  return (count + kLanes - 1) / kLanes * kLanes;
}

inline Pack load(const double* from) { return Eigen::internal::ploadu<EigenPack>(from); }
inline void store(double* to, Pack value) {
  Eigen::internal::pstoreu<double, EigenPack>(to, value);
}
inline Pack splat(double value) { return Eigen::internal::pset1<EigenPack>(value); }

inline Bits load(const std::uint64_t* from) {
  Bits bits;
  std::memcpy(&bits, from, sizeof bits);
  return bits;
}
inline void store(std::uint64_t* to, Bits bits) { std::memcpy(to, &bits, sizeof bits); }

// a * b + c, rounded once where the instruction set can.
inline Pack madd(Pack a, Pack b, Pack c) { return Eigen::internal::pmadd<EigenPack>(a, b, c); }
inline Pack abs(Pack a) { return bit_cast<Pack>(bit_cast<Bits>(a) & (~std::uint64_t{0} >> 1)); }

// Comparisons as one bit per lane, lowest lane first. Eigen 3.4 has no such form.
#if defined(__AVX512F__)
inline unsigned lanes_le(Pack a, Pack b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
inline unsigned lanes_lt(Pack a, Pack b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
#else
inline unsigned lanes_of(Mask mask) {
#if defined(__AVX__)
  return _mm256_movemask_pd(bit_cast<Pack>(mask));
#elif defined(__SSE2__)
  return _mm_movemask_pd(bit_cast<Pack>(mask));
#else
  unsigned lanes = 0;
  for (std::size_t i = 0; i < kLanes; ++i) lanes |= unsigned{mask[i] != 0} << i;
  return lanes;
#endif
}
inline unsigned lanes_le(Pack a, Pack b) { return lanes_of(a <= b); }
inline unsigned lanes_lt(Pack a, Pack b) { return lanes_of(a < b); }
#endif
inline unsigned lanes_not_nan(Pack a) { return lanes_le(a, a); }

// `yes` in the lanes whose bit is set, and `no` in the others.
inline Pack select(unsigned lanes, Pack yes, Pack no) {
#if defined(__AVX512F__)
  return _mm512_mask_blend_pd(static_cast<__mmask8>(lanes), no, yes);
#else
  if (lanes == kAllLanes) return yes;
  Bits own{};
  for (std::size_t i = 0; i < kLanes; ++i) own[i] = 1u << i;
  return (own & lanes) != 0 ? yes : no;
#endif
}

// to_uniform for a word or for a packet of them: (k + 1/2) 2^-52 exactly, from the top 52 bits k.
template <class Real, class Word>
Real uniform_from(Word bits) {
  return bit_cast<Real>(bits >> 12 | 0x3ff0000000000000) - (1 - 0x1p-53);
}

// Calls visit(first + i) for each bit i that is set.
template <class Visit>
void for_each_lane(unsigned lanes, std::size_t first, Visit visit) {
  for (; lanes != 0; lanes &= lanes - 1) visit(first + __builtin_ctz(lanes));
}

}  // namespace levysde
