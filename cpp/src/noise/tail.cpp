#include "levysde/noise/tail.hpp"

#include <algorithm>
#include <utility>

#include "levysde/noise/quantile_table.hpp"

namespace levysde {
namespace {

constexpr double kSmallestTail = 0x1p-55;  // below any that a table draws
constexpr int kMostAttempts = 2000;

// Relative errors for a piece whose largest tail is given: the one aimed at, and the worst allowed.
double aim(double tail) { return std::min(1e-9, 5e-13 / tail); }
double limit(double tail) { return std::min(4e-4, 2e-11 / tail); }

}  // namespace

double Stretch::to_z(double x) const {
  if (std::abs(x) < 1e300 * width) return std::asinh(x / width);
  return std::copysign(std::log(std::abs(x)) - std::log(width / 2), x);
}

double Stretch::to_x(double z) const {
  if (std::abs(z) < 1) return width * std::sinh(z);
  const double root = std::exp(std::abs(z) / 2);
  return std::copysign(width / 2 * root * (root - 1 / (root * root * root)), z);
}

std::pair<double, double> Tail::Piece::value_and_slope(double t) const {
  double b1 = 0, b2 = 0, d1 = 0, d2 = 0;  // Clenshaw's recurrence, and its derivative
  for (int k = kDegree; k > 0; --k) {
    d2 = std::exchange(d1, 2 * t * d1 + (2 * b1 - d2));
    b2 = std::exchange(b1, 2 * t * b1 + (series[k] - b2));
  }
  return {t * b1 + (series[0] - b2), t * d1 + (b1 - d2)};
}

Tail::Piece Tail::fit(double z, double width, TailSum sum) const {
  static const auto cosines = [] {
    std::array<double, 2 * kDegree> values;
    for (int j = 0; j < 2 * kDegree; ++j) values[j] = std::cos(kPi * j / kDegree);
    return values;
  }();
  Piece piece{z + width / 2, width / 2, 0, 0, 0, {}, std::move(sum)};
  for (int j = 0; j <= kDegree; ++j) {
    const double x = stretch_.to_x(piece.middle + piece.half_width * cosines[j]);
    const double value = std::log(piece.sum(x).tail);
    if (j == 0) piece.last = value;
    if (j > 0) piece.rise = std::max(piece.rise, piece.first - value);
    piece.first = value;
    const double weight = (j % kDegree == 0 ? 1.0 : 2.0) / kDegree;
    for (int k = 0; k <= kDegree; ++k) {
      piece.series[k] += weight * value * cosines[j * k % (2 * kDegree)];
    }
  }
  piece.series.front() /= 2;
  piece.series.back() /= 2;
  return piece;
}

Tail::Tail(ContourSearch& search, Stretch stretch, double start)
    : stretch_(stretch), start_(start), end_(start) {
  const auto at_start = search.find(start, start, 1e-13, true, 1);
  if (!(at_start.error < 2e-11)) throw Refusal("two contours of integration disagree");
  end_tail_ = (*at_start.sum)(start).tail;
  if (end_tail_ < 1e-14) {  // nothing lies on this side
    end_tail_ = 0;
    return;
  }
  mass_ = std::min(end_tail_, 1.0);
  double z = stretch.to_z(start), width = 1, noise = 0, slope = 0;
  double last_goal = at_start.error / end_tail_;
  bool noise_is_current = false;
  for (int attempt = 0; end_tail_ > kSmallestTail && attempt < kMostAttempts; ++attempt) {
    const double next = stretch.to_x(z + width);
    if (next > 1e290 || width < 1e-9) break;
    const double goal = std::min(limit(end_tail_), std::max(aim(end_tail_), 30 * noise));
    auto found = search.find(end_, next, goal, false);
    if (found.error > goal) {
      // Either the piece is too wide for one contour, or no contour does better here.
      width /= 2;
      if (std::exchange(noise_is_current, true)) continue;
      noise = search.find(end_, end_, aim(end_tail_) / 30, true).error;
      if (!(noise < limit(end_tail_) / 2)) break;
      continue;
    }
    Piece piece = fit(z, width, std::move(*found.sum));
    const double misfit = std::abs(piece.series[kDegree - 1]) + std::abs(piece.series[kDegree]);
    if (!(misfit <= goal)) {
      width /= 2;
      continue;
    }
    // Neither fault can arise from a true exponent that is analytic between the contours.
    const double slack = 4 * (goal + last_goal);
    if (piece.rise > slack) throw Refusal("its inverse has a negative density");
    if (std::abs(piece.first - std::log(end_tail_)) > slack) {
      throw Refusal("two contours of integration disagree");
    }
    last_goal = goal;
    z += width;
    end_ = next;
    end_tail_ = std::exp(piece.last);
    slope = -piece.value_and_slope(1).second / piece.half_width;
    width *= misfit < goal / 300 ? 1.8 : 1.1;
    width = std::min(width, 8 / std::max(slope, 1e-9));
    noise_is_current = false;
    pieces_.push_back(std::move(piece));
  }
  if (pieces_.empty() || end_tail_ > 5e-11 || !(slope > 0)) {
    throw Refusal("its tail can't be computed to the accuracy needed");
  }
  end_hazard_ = slope / std::hypot(stretch.width, end_);
  exponential_ = end_ >= 0 && search.light_tail();
}

const Tail::Piece& Tail::piece_at(double z) const {
  return *std::partition_point(pieces_.begin(), pieces_.end() - 1, [z](const Piece& piece) {
    return piece.middle + piece.half_width < z;
  });
}

double Tail::probability(double x) const {
  if (pieces_.empty()) return 0;
  if (x > end_) {
    if (exponential_) return end_tail_ * std::exp(-end_hazard_ * (x - end_));
    return x / end_ > 0 ? end_tail_ * std::pow(x / end_, -end_hazard_ * end_) : 0;
  }
  const double z = stretch_.to_z(x);
  const Piece& piece = piece_at(z);
  return std::min(1.0,
                  std::exp(piece.value_and_slope((z - piece.middle) / piece.half_width).first));
}

double Tail::density(double x) const {
  if (pieces_.empty()) return 0;
  if (x <= end_) return std::max(piece_at(stretch_.to_z(x)).sum(x).density, 0.0);
  const double tail = probability(x);
  return tail == 0 ? 0 : tail * end_hazard_ * (exponential_ ? 1 : end_ / x);
}

double Tail::quantile(double p, Hint& hint) const {
  if (pieces_.empty()) return start_;
  if (p < end_tail_) {
    const double drop = std::log(end_tail_ / p) / end_hazard_;
    return exponential_ ? end_ + drop : end_ * std::exp(drop / end_);
  }
  const double target = std::log(p);
  std::size_t index = hint.piece;
  while (index > 0 && target > pieces_[index].first) --index;
  while (index + 1 < pieces_.size() && target < pieces_[index].last) ++index;
  const Piece& piece = pieces_[index];
  const bool warm = index == hint.piece && hint.slope < 0;
  double t = warm ? hint.t + (target - hint.log_tail) / hint.slope : 0, low = -1, high = 1;
  for (int iteration = 0; iteration < 100; ++iteration) {
    if (!(t > low && t < high)) t = (low + high) / 2;
    const auto [value, slope] = piece.value_and_slope(t);
    (value > target ? low : high) = t;
    hint = {index, t, value, slope};
    const double step = (target - value) / slope;
    if (slope < 0 && std::abs(step) < 3e-8) {  // Newton leaves the square of this
      t += step;
      break;
    }
    if (high - low < 1e-15) break;
    t += step;
  }
  return stretch_.to_x(piece.middle + piece.half_width * t);
}

}  // namespace levysde
