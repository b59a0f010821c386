#include <numeric>

#include "levysde/arrays/passes.hpp"

namespace levysde {
namespace {

constexpr std::size_t kTile = 256, kTask = 64 * kTile;
constexpr std::ptrdiff_t kAdjacent = sizeof(double);

void load_run(const char* from, std::ptrdiff_t stride, bool is_mask, double* to, std::size_t n) {
  const auto value = [&] { return reinterpret_cast<const double*>(from); };
  if (is_mask) {
    for (std::size_t i = 0; i < n; ++i, from += stride) to[i] = *from != 0;
  } else if (stride == kAdjacent) {
    std::copy_n(value(), n, to);
  } else if (stride == 0) {
    std::fill_n(to, n, *value());
  } else {
    for (std::size_t i = 0; i < n; ++i, from += stride) to[i] = *value();
  }
}

void store_run(const double* from, char* to, std::ptrdiff_t stride, bool is_mask, std::size_t n) {
  if (is_mask && stride == 1) {  // few entries are true, as a rule
    std::uint32_t lanes[kTile];
    std::fill_n(to, n, 0);
    alignas(kPacketAlignment) double row[kTile + kWidestPacket] = {};
    std::copy_n(from, n, row);
    const std::size_t found = kernels().list_signals(row, row, n, lanes);
    for (std::size_t k = 0; k < found; ++k) to[lanes[k]] = 1;
  } else if (is_mask) {
    for (std::size_t i = 0; i < n; ++i, to += stride) *to = from[i] != 0;
  } else if (stride == kAdjacent) {
    std::copy_n(from, n, reinterpret_cast<double*>(to));
  } else {
    for (std::size_t i = 0; i < n; ++i, to += stride) *reinterpret_cast<double*>(to) = from[i];
  }
}

double sum_of_tile(double* row) {
  for (std::size_t half = kTile / 2; half >= kWidestPacket; half /= 2)
    add_rows(row, row, row + half, half);
  return std::accumulate(row, row + kWidestPacket, 0.0);
}

}  // namespace

ArrayMap::ArrayMap(const Exprs& formulae, std::vector<std::size_t> shape, std::vector<View> views,
                   bool summed, std::shared_ptr<Team> team)
    : tape_(formulae, nullptr), views_(std::move(views)), team_(std::move(team)) {
  // Axes that every view runs through evenly become one.
  std::vector<std::vector<std::ptrdiff_t>> strides(views_.size(), {0});
  shape_ = {1};
  for (std::size_t axis = 0; axis < shape.size(); ++axis) {
    if (shape[axis] == 1) continue;
    size_ *= shape[axis];
    bool even = true;
    for (std::size_t k = 0; k < views_.size(); ++k)
      even &= strides[k].back() == views_[k].strides[axis] * std::ptrdiff_t(shape[axis]);
    if (!even && shape_.back() > 1) {
      shape_.push_back(1);
      for (auto& each : strides) each.push_back(0);
    }
    shape_.back() *= shape[axis];
    for (std::size_t k = 0; k < views_.size(); ++k) strides[k].back() = views_[k].strides[axis];
  }
  for (std::size_t k = 0; k < views_.size(); ++k) {
    views_[k].strides = strides[k];
    const bool still = std::all_of(strides[k].begin(), strides[k].end(), [](auto s) { return !s; });
    (k + formulae.size() >= views_.size() ? outputs_ : still ? fixed_ : moving_).push_back(k);
  }
  terms_ = summed;
  for (std::size_t axis = shape_.size(); summed && axis-- > 0 && !strides.back()[axis];)
    terms_ *= shape_[axis];
  const std::size_t rows = views_.size() + tape_.needs().rows + (summed ? formulae.size() : 0);
  scratch_.assign(team_->size_for(size_), Aligned<double>(rows * kTile));
}

// Between the tile's rows and the entries of the views from `first` on.
void ArrayMap::transfer(double* rows, std::size_t first, std::size_t count, bool storing) const {
  const std::size_t inner = shape_.back();
  for (std::size_t done = 0, run; done < count; done += run) {
    std::array<std::size_t, 64> index;  // NumPy has no more axes
    std::size_t rest = first + done;
    for (std::size_t axis = shape_.size(); --axis > 0; rest /= shape_[axis])
      index[axis] = rest % shape_[axis];
    index[0] = rest;
    run = std::min(count - done, inner - index[shape_.size() - 1]);
    for (const std::size_t k : storing ? outputs_ : moving_) {
      const auto& [data, is_mask, strides] = views_[k];
      char* at = data;
      for (std::size_t axis = 0; axis < shape_.size(); ++axis)
        at += std::ptrdiff_t(index[axis]) * strides[axis];
      double* const row = rows + k * kTile + done;
      storing ? store_run(row, at, strides.back(), is_mask, run)
              : load_run(at, strides.back(), is_mask, row, run);
    }
  }
}

void ArrayMap::run_part(double* rows, std::size_t first, std::size_t end) const {
  double *const results = rows + outputs_[0] * kTile, *const rest = rows + views_.size() * kTile;
  double* const sums = rest + tape_.needs().rows * kTile;
  Frame frame = Frame{0, kTile}.with(Input::state, rows);
  for (const std::size_t k : fixed_)
    load_run(views_[k].data, 0, views_[k].is_mask, rows + k * kTile, kTile);
  for (; first < end; first += frame.count) {
    frame.count = std::min(kTile, terms_ ? terms_ - first % terms_ : end - first);
    transfer(rows, first, frame.count, false);
    tape_.run(frame, results, rest);
    if (!terms_) {
      transfer(rows, first, frame.count, true);
      continue;
    }
    const bool is_last = (first + frame.count) % terms_ == 0;
    for (std::size_t j = 0; j < outputs_.size(); ++j) {
      double *const row = results + j * kTile, *const sum = sums + j * kTile;
      if (first % terms_ == 0) std::fill_n(sum, kTile, 0.0);
      std::fill(row + frame.count, row + padded(frame.count), 0.0);
      add_rows(sum, sum, row, frame.count);
      if (is_last) row[0] = sum_of_tile(sum);
    }
    if (is_last) transfer(rows, first, 1, true);
  }
}

void ArrayMap::run() {
  const std::size_t task = terms_ ? std::max<std::size_t>(kTask / terms_, 1) * terms_ : kTask;
  if (scratch_.size() == 1) return run_part(scratch_[0].data(), 0, size_);
  team_->pool.for_each((size_ + task - 1) / task, scratch_.size(), [&](auto thread, auto k) {
    run_part(scratch_[thread].data(), k * task, std::min(size_, (k + 1) * task));
  });
}

}  // namespace levysde
