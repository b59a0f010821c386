// The look-up in a QuantileTable. This is the hottest code in the library.
#include <cmath>
#include <type_traits>

#include "parts.hpp"

namespace levysde {
namespace {

constexpr std::uint64_t kOne = 0x3ff0000000000000;
constexpr std::uint64_t kMantissa = 0x000fffffffffffff;
constexpr std::uint64_t kRowBytes = sizeof(Cells::Row), kCellBytes = 2 * kRowBytes;

template <class Word, class Real>
struct Place {
  Word row;  // its address
  Real t;
};

// Finds the cell of a word, or of each word of a packet.
template <class Word, class Real>
class Locator {
 public:
  Locator(const Cells::Row* rows, int cell_bits)
      : shift_(Word{} + (52 - cell_bits - 7)),
        inside_(Word{} + (kMantissa >> cell_bits)),
        origin_(Word{} + (reinterpret_cast<std::uintptr_t>(rows) -
                          ((1023 - Cells::kOctaves) * kCellBytes << cell_bits))),
        cells_(Real{} + static_cast<double>(1 << cell_bits)),
        middle_(-0.5 - cells_) {}

  Place<Word, Real> operator()(Word bits) const {
    const Word w = bit_cast<Word>(uniform_from<Real>(bits));
    const Real fraction = bit_cast<Real>((w & inside_) | kOne);
    const Word row = origin_ + ((w >> shift_ & -kCellBytes) | (bits & kRowBytes));
    if constexpr (std::is_same_v<Real, Pack>) return {row, madd(fraction, cells_, middle_)};
    return {row, fraction * cells_ + middle_};  // exact, so the two agree
  }

 private:
  static_assert(kCellBytes == 1 << 7);
  Word shift_, inside_, origin_;
  Real cells_, middle_;
};

const double* row_at(std::uint64_t address) { return reinterpret_cast<const double*>(address); }

// Each lane's polynomial at its t. Whole rows are loaded, and each stage of Estrin's scheme halves
// what is left to transpose. On Skylake, eight hardware gathers took 8 times as long with AVX-512
// and 10 times with AVX2; loading half rows was no faster. A rational function for the centre of
// the normal law, with no rows at all, took a quarter longer on Zen 3.
#if defined(__AVX512F__)
Pack polynomials(const std::uint64_t* rows, const double* t, const double*) {
  const auto two_lanes = [&](int i) {
    const __m512d a = _mm512_load_pd(row_at(rows[i]));
    const __m512d b = _mm512_load_pd(row_at(rows[i + 1]));
    return madd(_mm512_unpackhi_pd(a, b), _mm512_broadcast_f64x2(_mm_loadu_pd(t + i)),
                _mm512_unpacklo_pd(a, b));
  };
  const Pack square = load(t) * load(t), fourth = square * square;
  const auto four_lanes = [&](int i, __m512d power) {
    const __m512d a = two_lanes(i), b = two_lanes(i + 2);
    return madd(_mm512_shuffle_f64x2(a, b, 0xee), power, _mm512_shuffle_f64x2(a, b, 0x44));
  };
  const __m512d a = four_lanes(0, _mm512_shuffle_f64x2(fourth, fourth, 0x50));
  const __m512d b = four_lanes(4, _mm512_shuffle_f64x2(fourth, fourth, 0xfa));
  return madd(_mm512_shuffle_f64x2(a, b, 0xdd), square, _mm512_shuffle_f64x2(a, b, 0x88));
}
#elif defined(__AVX2__)
Pack polynomials(const std::uint64_t* rows, const double* t, const double* fourths) {
  const Pack x = load(t), square = x * x;
  const auto one_lane = [&](int i, Pack power) {
    const double* row = row_at(rows[i]);
    return madd(load(row + 4), power, load(row));
  };
  const auto two_lanes = [&](int i, Pack a_power, Pack b_power) {
    const Pack a = one_lane(i, a_power), b = one_lane(i + 1, b_power);
    return madd(_mm256_unpackhi_pd(a, b),
                _mm256_broadcast_pd(reinterpret_cast<const __m128d*>(t + i)),
                _mm256_unpacklo_pd(a, b));
  };
  const Pack a = two_lanes(0, splat(fourths[0]), splat(fourths[1]));
  const Pack b = two_lanes(2, splat(fourths[2]), splat(fourths[3]));
  return madd(_mm256_permute2f128_pd(a, b, 0x31), square, _mm256_permute2f128_pd(a, b, 0x20));
}
#else
Pack polynomials(const std::uint64_t* rows, const double* t, const double* fourths) {
  const auto coefficient = [&](int power) {
    Pack c{};
    for (std::size_t i = 0; i < kLanes; ++i) c[i] = row_at(rows[i])[power];
    return c;
  };
  const Pack x = load(t), square = x * x;
  const auto linear = [&](int power) {
    return madd(coefficient(power + 1), x, coefficient(power));
  };
  return madd(madd(linear(6), square, linear(4)), load(fourths),
              madd(linear(2), square, linear(0)));
}
#endif

double quantile(Cells cells, std::uint64_t bits) {
  auto [address, t] = Locator<std::uint64_t, double>(cells.rows, cells.bits)(bits);
  const auto* row = reinterpret_cast<const Cells::Row*>(address);
  while (std::isnan(row->c[0])) {
    const bool second = t >= 0;
    row = &cells.rows[static_cast<std::size_t>(row->c[1]) + second];
    t = 2 * t + (0.5 - second);
  }
  const auto& c = row->c;
  const double square = t * t;
  return (c[0] + c[1] * t) + (c[2] + c[3] * t) * square +
         ((c[4] + c[5] * t) + (c[6] + c[7] * t) * square) * (square * square);
}

void quantiles(Cells cells, const PairBits& bits, std::size_t count, double scale, double shift,
               std::array<double*, 2> out) {
  // All places come first, because reading one lane of a packet just stored would stall.
  alignas(64) PairBits rows;
  alignas(64) double fourths[2][kMaxRequest];  // t^4, which AVX2 spreads best from memory
  const Locator<Bits, Pack> locate(cells.rows, cells.bits);
  for (std::size_t i = 0; i < count; i += kLanes) {
    for (int odd = 0; odd < 2; ++odd) {
      const auto place = locate(load(bits[odd] + i));
      store(rows[odd] + i, place.row);
      store(out[odd] + i, place.t);
      if (kLanes < 8) store(fourths[odd] + i, (place.t * place.t) * (place.t * place.t));
    }
  }
  Pack total{};
  for (std::size_t i = 0; i < count; i += kLanes) {
    for (int odd = 0; odd < 2; ++odd) {
      const Pack value = polynomials(rows[odd] + i, out[odd] + i, fourths[odd] + i);
      total += value;
      store(out[odd] + i, madd(value, splat(scale), splat(shift)));
    }
  }
  if (lanes_not_nan(total) == kAllLanes) return;
  for (std::size_t i = 0; i < count; i += kLanes) {
    for (int odd = 0; odd < 2; ++odd) {
      for_each_lane(kAllLanes & ~lanes_not_nan(load(out[odd] + i)), i, [&](std::size_t lane) {
        out[odd][lane] = quantile(cells, bits[odd][lane]) * scale + shift;
      });
    }
  }
}

}  // namespace

void add_quantiles(Kernels& table) {
  table.quantile = quantile;
  table.quantiles = quantiles;
}

}  // namespace levysde
