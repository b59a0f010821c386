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
  bool even = std::isnormal(per_unit_);
  for (std::size_t k = 0; k < breaks_.size(); ++k) even &= view().nearest(breaks_[k]) == k;
  if (!even) per_unit_ = 0;
}

void Search::operator()(const CallRows& rows) const { kernels().search(view(), right_, rows); }

Take::Take(std::vector<double> values, std::size_t width)
    : values_(std::move(values)), width_(width), height_(width ? values_.size() / width : 0) {
  if (width == 0 || values_.size() % width != 0) {
    throw std::invalid_argument("a table must have whole rows of one or more values");
  }
  values_.resize(values_.size() + width, kNaN);
}

void Take::operator()(const CallRows& rows) const { kernels().take(values_.data(), height_, rows); }

}  // namespace levysde
