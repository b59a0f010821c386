#include "levysde/engine/visits.hpp"

#include <algorithm>

namespace levysde {
namespace {

constexpr std::size_t kKeptValues = 1 << 16, kLeastSampled = 4, kMostSampled = 64;
// A look costs less than a step. The gaps vary, so that they keep pace with no period.
constexpr std::uint64_t kUsualGap = 96, kGapSpread = 61;

}  // namespace

void Visits::reset(std::size_t dim, std::size_t carried_row, std::size_t n_carried) {
  for (std::size_t i = 0; i < dim + n_carried; ++i)
    rows_.push_back(i < dim ? i : carried_row + i - dim);
  n_sampled_ = std::clamp(kKeptValues / rows_.size(), kLeastSampled, kMostSampled);
  n_ranged_ = std::min(rows_.size(), n_sampled_ / 4);
  places_.assign((n_sampled_ + 2 * n_ranged_) * width(), kNaN);
}

std::int64_t Visits::look(Block& block, std::uint64_t step) {
  const std::unique_lock lock(mutex_, std::try_to_lock);
  if (!lock) return kGapSpread;
  const std::uint64_t chance = ++looks_ * 0x9E3779B97F4A7C15 >> 24;
  const std::size_t slot = offered_ < n_sampled_ ? offered_ : chance % (offered_ + 1);
  if (const std::size_t lane = (chance >> 20) % block.count; block.is_live(lane)) {
    if (slot < n_sampled_) keep(slot, block, lane, step);
    ++offered_;
  }

  const std::size_t i = looks_ % n_ranged_;
  const double* const row = block.row(rows_[i]);
  const std::size_t slots[] = {n_sampled_ + 2 * i, n_sampled_ + 2 * i + 1};
  double low = places_[slots[0] * width() + 1 + i], high = places_[slots[1] * width() + 1 + i];
  std::size_t lanes[] = {block.count, block.count};
  for (std::size_t lane = 0; lane < block.count; ++lane) {
    if ((row[lane] >= low && row[lane] <= high) || row[lane] != row[lane]) continue;
    if (!(row[lane] >= low)) low = row[lane], lanes[0] = lane;
    if (!(row[lane] <= high)) high = row[lane], lanes[1] = lane;
  }
  for (const int side : {0, 1}) {
    if (lanes[side] < block.count) keep(slots[side], block, lanes[side], step);
  }
  return static_cast<std::int64_t>(std::min(1 + looks_ / 4, kUsualGap + chance % kGapSpread));
}

void Visits::keep(std::size_t slot, Block& block, std::size_t lane, std::uint64_t step) {
  double* place = &places_[slot * width()];
  *place++ = static_cast<double>(step);
  for (const std::size_t row : rows_) *place++ = block.row(row)[lane];
}

std::vector<double> Visits::take() {
  std::vector<double> found;
  for (std::size_t at = 0; at < places_.size(); at += width()) {
    const double* const place = &places_[at];
    if (*place == *place) found.insert(found.end(), place, place + width());
  }
  std::fill(places_.begin(), places_.end(), kNaN);
  offered_ = 0;
  return found;
}

}  // namespace levysde
