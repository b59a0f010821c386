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

// For each p <= 1/2, the x with P(X > x) = p if `upper`, and otherwise with P(X < x) = p.
using TailQuantiles = std::function<std::vector<double>(bool upper, const std::vector<double>& p)>;

class QuantileTable {
 public:
  using Row = Cells::Row;
  static constexpr int kOctaves = Cells::kOctaves;

  // Fits, checks and refines, or throws Refusal. A symmetric law is asked for one side only.
  explicit QuantileTable(const TailQuantiles& quantiles, bool symmetric = false);

  // out[step][i] = scale * Q(bits[step][i]) + shift, for a pair of steps and whole packets.
  void transform(const PairBits& bits, std::size_t count, double scale, double shift,
                 std::array<double*, 2> out) const {
    kernels().quantiles(cells(), bits, count, scale, shift, out);
  }

  double operator()(std::uint64_t bits) const { return kernels().quantile(cells(), bits); }

  Cells cells() const { return {rows_.data(), cell_bits_}; }

 private:
  int cell_bits_;
  std::vector<Row> rows_;
};

using TablePtr = std::shared_ptr<const QuantileTable>;

// Draws scale * Q(U) + shift.
class TableSource final : public Source {
 public:
  explicit TableSource(TablePtr table, double scale = 1, double shift = 0)
      : table_(std::move(table)), scale_(scale), shift_(shift) {}

  void draw(const Request& request) const override { draw(request, 0); }

  // Draws with different numbers are independent.
  void draw(const Request& request, std::uint32_t number) const {
    alignas(kPacketAlignment) PairBits bits;
    random_bits(request.stream, request.paths, request.count, request.pair, number, bits[0],
                bits[1]);
    draw(request, bits);
  }

  void draw(const Request& request, const PairBits& bits) const {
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
