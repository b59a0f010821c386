// A quantile function as polynomials, found from the bits of a draw without a search.
//
// One bit picks the side and 52 give w, twice the tail probability. The exponent of w and the top
// bits of its mantissa name a cell, so both tails keep their relative accuracy.
#pragma once

#include <array>
#include <functional>
#include <memory>
#include <stdexcept>
#include <vector>

#include "levysde/lanes.hpp"
#include "levysde/noise/source.hpp"

namespace levysde {

// Every table has |F(Q(u)) - u| below this, and tail probabilities to 0.1% down to 1e-12.
inline constexpr double kTableError = 1e-10;

// A law can't be inverted or sampled to the stated accuracy. The text says why.
class Refusal : public std::domain_error {
 public:
  using std::domain_error::domain_error;
};

// to_uniform for a word or for a packet of them: (k + 1/2) 2^-52 exactly, from the top 52 bits k.
template <class Real, class Word>
Real uniform_from(Word bits) {
  return bit_cast<Real>(bits >> 12 | 0x3ff0000000000000) - (1 - 0x1p-53);
}

// A uniform that leads with the 31 bits that matter least to a table, those below bit 32 but for
// the side. The two draws are independent to 2^-31 in their joint distribution function.
inline Pack spare_uniform(Bits bits) {
  return uniform_from<Pack>(bits >> 7 << 39 | (bits & 63) << 33 | bits >> 32 << 1);
}

// For each p <= 1/2, the x with P(X > x) = p if `upper`, and otherwise with P(X < x) = p.
using TailQuantiles = std::function<std::vector<double>(bool upper, const std::vector<double>& p)>;

class QuantileTable {
 public:
  // Coefficients in t, which runs from -1/2 to 1/2 across the cell: degree 7 fills a cache line.
  // A cell that needed halving holds NaN, then the row of its first half; the second follows it.
  struct alignas(64) Row {
    std::array<double, 8> c;
  };
  static constexpr int kOctaves = 53;

  // Fits, checks and refines, or throws Refusal. A symmetric law is asked for one side only.
  explicit QuantileTable(const TailQuantiles& quantiles, bool symmetric = false);

  // out[step][i] = scale * Q(bits[step][i]) + shift, for a pair of steps and whole packets.
  using Words = std::uint64_t[2][kMaxRequest];
  void transform(const Words& bits, std::size_t count, double scale, double shift,
                 std::array<double*, 2> out) const;

  double operator()(std::uint64_t bits) const;

 private:
  int cell_bits_;          // an octave has 2^cell_bits_ cells
  std::vector<Row> rows_;  // row 2 * cell + upper, then the halves
};

using TablePtr = std::shared_ptr<const QuantileTable>;

// Draws scale * Q(U) + shift.
class TableSource final : public Source {
 public:
  explicit TableSource(TablePtr table, double scale = 1, double shift = 0)
      : table_(std::move(table)), scale_(scale), shift_(shift) {}

  void draw(const Request& request) const override { draw(request, 0); }

  // Draws with different numbers are independent.
  void draw(const Request& request, std::uint32_t number) const;

  void draw(const Request& request, const QuantileTable::Words& bits) const {
    table_->transform(bits, request.count, scale_, shift_, {request.even, request.odd});
  }

  double at(std::uint64_t bits) const { return (*table_)(bits)*scale_ + shift_; }

  SourcePtr mapped(double scale, double shift) const {
    return std::make_shared<TableSource>(table_, scale * scale_, scale * shift_ + shift);
  }

 private:
  TablePtr table_;
  double scale_;
  double shift_;
};

}  // namespace levysde
