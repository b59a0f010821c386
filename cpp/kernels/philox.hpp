// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011): a pure function of counter and key.
#pragma once

#include <array>
#include <utility>

#include "pack.hpp"

namespace levysde {

// One word from each of 2 kLanes counters.
using Words = std::uint32_t __attribute__((vector_size(sizeof(Pack))));

template <int... Pattern, std::size_t... I>
Words shuffled(Words x, Words y, std::index_sequence<I...>) {
  using Floats = float __attribute__((vector_size(sizeof(Pack))));  // x86 shuffles these best
  constexpr std::array pattern{Pattern...};
  constexpr std::array index{I / 4 * 4 + pattern[I % 4] % 4 + pattern[I % 4] / 4 * sizeof...(I)...};
#ifdef __clang__
  return bit_cast<Words>(
      __builtin_shufflevector(bit_cast<Floats>(x), bit_cast<Floats>(y), index[I]...));
#else
  return bit_cast<Words>(
      __builtin_shuffle(bit_cast<Floats>(x), bit_cast<Floats>(y), Words{index[I]...}));
#endif
}

// Picks within each group of four words: 0 to 3 are those of x, and 4 to 7 those of y.
template <int... Pattern, class Packet>
Words shuffled(Packet x, Packet y) {
  return shuffled<Pattern...>(bit_cast<Words>(x), bit_cast<Words>(y),
                              std::make_index_sequence<2 * kLanes>{});
}

// The 64-bit products of the low halves.
inline Bits widening_product(Bits a, std::uint32_t b) {
#if defined(__AVX512F__)
  return bit_cast<Bits>(_mm512_mul_epu32(bit_cast<__m512i>(a), _mm512_set1_epi64(b)));
#elif defined(__AVX2__)
  return bit_cast<Bits>(_mm256_mul_epu32(bit_cast<__m256i>(a), _mm256_set1_epi64x(b)));
#elif defined(__SSE2__)
  return bit_cast<Bits>(_mm_mul_epu32(bit_cast<__m128i>(a), _mm_set1_epi64x(b)));
#else
  return (a & 0xffffffff) * b;
#endif
}

// The high and the low word of a product.
inline std::array<std::uint32_t, 2> product_words(std::uint32_t a, std::uint32_t b) {
  const std::uint64_t product = std::uint64_t{a} * b;
  return {static_cast<std::uint32_t>(product >> 32), static_cast<std::uint32_t>(product)};
}

// The middle two of every four change places, since putting them back would cost two shuffles.
inline std::array<Words, 2> product_words(Words a, std::uint32_t b) {
  const Bits even = widening_product(bit_cast<Bits>(a), b);
  const Bits odd = widening_product(bit_cast<Bits>(a) >> 32, b);
  return {shuffled<1, 3, 5, 7>(even, odd), shuffled<0, 2, 4, 6>(even, odd)};
}

// Four words, each a uint32_t or Words. One that all lanes share stays a scalar, which spares the
// first rounds much work. In c and d the middle two of every four counters have changed places:
// each round makes a and b from a product of c, and c and d from one of a, so that stays true.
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
  explicit Philox(std::uint64_t key) : key_(key) {
    const Word first = Word{} + scalar_key(0, 0), second = Word{} + scalar_key(0, 1);
#pragma GCC unroll 10
    for (std::uint32_t round = 0; round < kRounds; ++round) {
      keys_[round] = {first + round * kKeySteps[0], second + round * kKeySteps[1]};
    }
  }

  // For each counter its random words. Several at once hide the multiplier's latency.
  template <class B, class C, std::size_t N>
  [[gnu::always_inline]] auto operator()(
      const std::array<Counter<Word, B, C, std::uint32_t>, N>& counters) const {
    std::array<Counter<Word>, N> words;
#pragma GCC unroll 8
    for (std::size_t k = 0; k < N; ++k) words[k] = mix(mix(mix(counters[k], 0), 1), 2);
#pragma GCC unroll 7
    for (std::uint32_t round = 3; round < kRounds; ++round) {
#pragma GCC unroll 8
      for (Counter<Word>& word : words) word = mix(word, round);
    }
    return words;
  }

 private:
  static constexpr std::uint32_t kRounds = 10, kFirst = 0xD2511F53, kSecond = 0xCD9E8D57;
  static constexpr std::uint32_t kKeySteps[] = {0x9E3779B9, 0xBB67AE85};

  std::uint32_t scalar_key(std::uint32_t round, int half) const {
    return static_cast<std::uint32_t>(key_ >> 32 * half) + round * kKeySteps[half];
  }

  template <class T>
  T keyed(T word, std::uint32_t round, int half) const {
    if constexpr (std::is_same_v<T, Word>)
      return word ^ keys_[round][half];
    else
      return word ^ scalar_key(round, half);
  }

  template <class A, class B, class C, class D>
  [[gnu::always_inline]] Counter<decltype(B{} ^ C{}), C, decltype(A{} ^ D{}), A> mix(
      const Counter<A, B, C, D>& words, std::uint32_t round) const {
    const auto first = product_words(words.a, kFirst);
    const auto second = product_words(words.c, kSecond);
    return {second[0] ^ keyed(words.b, round, 0), second[1], first[0] ^ keyed(words.d, round, 1),
            first[1]};
  }

  std::uint64_t key_;
  std::array<std::array<Word, 2>, kRounds> keys_;
};

}  // namespace levysde
