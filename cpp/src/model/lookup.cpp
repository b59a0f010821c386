#include "levysde/model/lookup.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "levysde/lanes.hpp"

namespace levysde {

Search::Search(std::vector<double> breaks, bool right) : breaks_(std::move(breaks)), right_(right) {
  const bool has_nan = std::any_of(breaks_.begin(), breaks_.end(), [](double x) { return x != x; });
  if (breaks_.empty() || has_nan || !std::is_sorted(breaks_.begin(), breaks_.end())) {
    throw std::invalid_argument("breaks must be one or more numbers in ascending order");
  }
  per_unit_ = static_cast<double>(breaks_.size() - 1) / (breaks_.back() - breaks_.front());
  // The guess is monotonic, so if it finds each break then any x lies between its two neighbours.
  even_ = std::isnormal(per_unit_);
  for (std::size_t k = 0; k < breaks_.size(); ++k) even_ &= nearest_if_even(breaks_[k]) == k;
}

std::size_t Search::nearest_if_even(double x) const {
  const auto last = static_cast<double>(static_cast<std::int64_t>(breaks_.size() - 1));
  const double place = (x - breaks_.front()) * per_unit_ + 0.5;
  return static_cast<std::int64_t>(std::min(last, std::max(0.0, place)));  // 0 for NaN
}

void Search::operator()(const CallRows& rows) const {
  const double* const breaks = breaks_.data();
  const auto passed = [right = right_](Pack at, Pack x) { return right ? at <= x : at < x; };
  for (std::size_t first = 0; first < rows.count; first += kLanes) {
    const Pack x = load(rows.arguments + first);
    Mask index{};
    const auto breaks_at = [&](std::size_t offset) {
      Pack at{};
      for (std::size_t i = 0; i < kLanes; ++i) at[i] = breaks[index[i] + offset];
      return at;
    };
    if (even_) {
      for (std::size_t i = 0; i < kLanes; ++i) index[i] = nearest_if_even(x[i]);
    } else {
      for (std::size_t left = breaks_.size(); left > 1; left -= left / 2) {
        index += passed(breaks_at(left / 2), x) & static_cast<std::int64_t>(left / 2);
      }
    }
    index -= passed(breaks_at(0), x);
    const Pack count = bit_cast<Pack>(index | bit_cast<Mask>(splat(0x1p52))) - 0x1p52;
    store(rows.results + first, x == x ? count : x);
  }
}

Take::Take(std::vector<double> values, std::size_t width)
    : values_(std::move(values)), width_(width), height_(width ? values_.size() / width : 0) {
  if (width == 0 || values_.size() % width != 0) {
    throw std::invalid_argument("a table must have whole rows of one or more values");
  }
  values_.resize(values_.size() + width, kNaN);
}

void Take::operator()(const CallRows& rows) const {
  const Pack height = splat(static_cast<double>(height_));
  for (std::size_t first = 0; first < rows.count; first += kLanes) {
    const Pack given = load(rows.arguments + first);
    const Pack index = ((given >= 0.0) & (given < height)) ? given : height;
    const double* row[kLanes];
    for (std::size_t i = 0; i < kLanes; ++i) {
      row[i] = &values_[static_cast<std::int64_t>(index[i]) * width_];
    }
    for (std::size_t k = 0; k < width_; ++k) {
      Pack entry{};
      for (std::size_t i = 0; i < kLanes; ++i) entry[i] = row[i][k];
      store(rows.results + k * rows.stride + first, entry);
    }
  }
}

}  // namespace levysde
