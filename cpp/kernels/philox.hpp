// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011): a pure function of counter and key.
//
// Each word lies in the low half of 64 bits, and the high half may hold anything. A product is then
// its own low word, and a round needs no shuffle. Packing two words to a lane took a fifth longer
// with AVX-512, and about as long with AVX2.
#pragma once

#include <array>

#include "pack.hpp"

namespace levysde {

// The 64-bit products of the low halves.
template <class Word>
Word widening_product(Word a, std::uint32_t b) {
  return (a & 0xffffffff) * b;
}

#if defined(__SSE2__)
inline Bits widening_product(Bits a, std::uint32_t b) {
#if defined(__AVX512F__)
  return bit_cast<Bits>(_mm512_mul_epu32(bit_cast<__m512i>(a), _mm512_set1_epi64(b)));
#elif defined(__AVX2__)
  return bit_cast<Bits>(_mm256_mul_epu32(bit_cast<__m256i>(a), _mm256_set1_epi64x(b)));
#else
  return bit_cast<Bits>(_mm_mul_epu32(bit_cast<__m128i>(a), _mm_set1_epi64x(b)));
#endif
}
#endif

// Four words, each a uint64_t or Bits. One that all lanes share stays a scalar, which spares the
// first rounds much work.
template <class A, class B = A, class C = A, class D = A>
struct Counter {
  A a;
  B b;
  C c;
  D d;
};

template <class Word>
class Philox {
 public:
  explicit Philox(std::uint64_t key) : key_(key) {}

  // For each counter its random words, as a << 32 | b and c << 32 | d. Several at once hide the
  // multiplier's latency.
  template <class B, class C, std::size_t N>
  [[gnu::always_inline]] auto operator()(
      const std::array<Counter<Word, B, C, std::uint64_t>, N>& counters) const {
    std::array<Counter<Word>, N> words;
#pragma GCC unroll 8
    for (std::size_t k = 0; k < N; ++k) words[k] = mix(mix(mix(counters[k], 0), 1), 2);
#pragma GCC unroll 6
    for (std::uint32_t round = 3; round < kLastRound; ++round) {
#pragma GCC unroll 8
      for (Counter<Word>& word : words) word = mix(word, round);
    }
    // The last round's products have both their words in place already.
    std::array<std::array<Word, 2>, N> joined;
#pragma GCC unroll 8
    for (std::size_t k = 0; k < N; ++k) {
      const auto [a, b, c, d] = words[k];
      joined[k] = {widening_product(c, kSecond) ^ (b << 32 ^ own_key(kLastRound, 0) << 32),
                   widening_product(a, kFirst) ^ (d << 32 ^ own_key(kLastRound, 1) << 32)};
    }
    return joined;
  }

 private:
  static constexpr std::uint32_t kLastRound = 9, kFirst = 0xD2511F53, kSecond = 0xCD9E8D57;
  static constexpr std::uint64_t kKeySteps[] = {0x9E3779B9, 0xBB67AE85};

  // Without a three-way xor, one on the product does for the keys of two rounds: its high word
  // enters this round, and its low word the next.
  static constexpr bool pairs_keys(std::uint32_t round) { return kLanes < 8 && round >= 2; }

  std::uint64_t key(std::uint32_t round, int half) const {
    return ((key_ >> 32 * half) + round * kKeySteps[half]) & 0xffffffff;
  }
  std::uint64_t own_key(std::uint32_t round, int half) const {
    return pairs_keys(round) ? 0 : key(round, half);
  }
  std::uint64_t two_keys(std::uint32_t round, int half) const {
    return pairs_keys(round) && round % 2 == 0 ? key(round, half) << 32 | key(round + 1, half) : 0;
  }

  template <class A, class B, class C, class D>
  [[gnu::always_inline]] Counter<decltype(B{} ^ C{}), C, decltype(A{} ^ D{}), A> mix(
      const Counter<A, B, C, D>& words, std::uint32_t round) const {
    const A first = widening_product(words.a, kFirst) ^ two_keys(round, 1);
    const C second = widening_product(words.c, kSecond) ^ two_keys(round, 0);
    return {second >> 32 ^ (words.b ^ own_key(round, 0)), second,
            first >> 32 ^ (words.d ^ own_key(round, 1)), first};
  }

  std::uint64_t key_;
};

}  // namespace levysde
