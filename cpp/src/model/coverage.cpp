#include "levysde/model/coverage.hpp"

#include <algorithm>
#include <cmath>
#include <set>

#include "levysde/model/time_table.hpp"

namespace levysde {
namespace {

using Points = std::vector<Arguments>;

constexpr double kLeastPoints = 8, kMostPoints = 200, kWorkPerPoint = 500'000;
constexpr std::size_t kRanged = 5;  // arguments whose extremes are always compared
constexpr std::size_t kLeastEffort = 2, kMostEffort = 32, kTimesPerEffort = 12;
constexpr std::size_t kMostRounds = 4;   // each gets one comparison deeper into nested conditions
constexpr std::size_t kDirections = 12;  // a larger state moves in groups of components
constexpr std::size_t kTriedValues = 1 << 10;  // for each pattern that a round may add
constexpr double kNudges[] = {1e-6, 0.25};  // of the box, for the slope of a curve or a staircase
// Just across a boundary, for a narrow window, and further, for a term that starts from 0 there.
constexpr double kOvershoots[] = {1.0002, 1.02, 1.4};

// A margin is the difference of a comparison's sides, so the signs of all tell a point's branches.
Points margins_at(const Exprs& sides, const Points& points) {
  const std::size_t n = points.size(), width = points[0].size();
  std::vector<double> rows(width * n), values(sides.size() * n);
  for (std::size_t k = 0; k < rows.size(); ++k) rows[k] = points[k % n][k / n];
  evaluate(sides, n, rows.data(), width - 1, rows.data() + n, values.data());
  Points margins(n, Arguments(sides.size() / 2));
  for (std::size_t k = 0; k < n; ++k) {
    for (std::size_t m = 0; m < sides.size() / 2; ++m)
      margins[k][m] = values[(2 * m + 1) * n + k] - values[2 * m * n + k];
  }
  return margins;
}

template <class Key>
std::size_t least_by(const Points& points, Key key) {
  const auto less = [&](const Arguments& a, const Arguments& b) { return key(a) < key(b); };
  return std::min_element(points.begin(), points.end(), less) - points.begin();
}

// Where a step of Newton's method, from each start along each axis, crosses each boundary.
Points across(const Exprs& sides, const Points& starts, const Arguments& low, const Arguments& high,
              std::size_t room) {
  const std::size_t width = low.size(), n = starts.size();
  Points tried = starts, ends;
  for (std::size_t axis = 0; axis < std::min(width, kDirections + 1); ++axis) {
    for (const double nudge : kNudges) {
      for (Arguments point : starts) {
        for (std::size_t i = axis; i < width; i += axis ? kDirections : width)
          point[i] += nudge * (high[i] - low[i]) * (2 * point[i] < low[i] + high[i] ? 1 : -1);
        tried.push_back(std::move(point));
      }
    }
  }
  const Points margins = margins_at(sides, tried);
  std::vector<std::pair<std::size_t, double>> steps;  // a tried point, and how many of its moves
  for (std::size_t m = 0; m < margins[0].size(); ++m) {
    for (std::size_t k = n; k < tried.size(); ++k) {
      const double count = margins[k % n][m] / (margins[k % n][m] - margins[k][m]);
      if (std::abs(count) * kNudges[(k / n - 1) % 2] < 1) steps.emplace_back(k, count);
    }
  }
  const std::size_t stride = 1 + steps.size() * width * std::size(kOvershoots) / room;
  for (const double overshoot : kOvershoots) {
    for (std::size_t j = 0; j < steps.size(); j += stride) {
      const auto [k, count] = steps[j];
      Arguments& end = ends.emplace_back(starts[k % n]);
      for (std::size_t i = 0; i < width; ++i)
        end[i] = std::clamp(end[i] + overshoot * count * (tried[k][i] - end[i]), low[i], high[i]);
    }
  }
  return ends;
}

// Adds two points for each pattern of signs, the rarest first, and at most `most` in a round. The
// search goes on from those and from where each margin is least, so it finds a branch even if the
// run took it between two looks.
void add_branches(const Exprs& sides, Points points, const Arguments& low, const Arguments& high,
                  std::size_t most, Points& found) {
  Points margins = margins_at(sides, points);
  const std::size_t count = sides.size() / 2;
  const auto takes = [&](const Arguments& margin, std::size_t j) {
    return j < count ? margin[j] > 0 : margin[j - count] == 0;
  };
  std::vector<double> weights;  // their sum over what a point takes names its pattern
  for (std::size_t j = 0; j < 2 * count; ++j) {
    double taken = 0.5;
    for (const Arguments& margin : margins) taken += takes(margin, j);
    weights.push_back(std::log((margins.size() + 1) / taken - 1) + 1e-3 * std::sqrt(j + M_PI));
  }
  std::set<double> seen;
  for (std::size_t left = std::min((most + 1) / 3, kMostRounds);; --left) {
    std::map<double, std::set<std::size_t>, std::greater<>> fresh;
    std::size_t positive = 0;
    for (std::size_t k = 0; k < points.size(); ++k) {
      double pattern = 0;
      for (std::size_t j = 0; j < 2 * count; ++j) pattern += takes(margins[k], j) * weights[j];
      if (!seen.count(pattern)) fresh[pattern].insert(k);
      positive += takes(margins[k], 0);
    }
    Points starts;
    for (const auto& [pattern, places] : fresh) {
      if (starts.size() == most) break;
      seen.insert(pattern);
      found.push_back(starts.emplace_back(points[*places.rbegin()]));
      if (places.size() > 1) found.push_back(points[*places.begin()]);
    }
    if (starts.empty() || !left || (count == 1 && 0 < positive && positive < points.size())) return;
    std::set<std::size_t> nearest;
    for (std::size_t m = 0; m < count; ++m)
      nearest.insert(least_by(margins, [&](auto& a) { return std::fmin(std::abs(a[m]), 1e308); }));
    for (const std::size_t k : nearest) starts.push_back(points[k]);
    points = across(sides, starts, low, high, most * kTriedValues);
    if (points.empty()) return;
    margins = margins_at(sides, points);
  }
}

}  // namespace

Points points_to_compare(const Exprs& sides, Points visited, const Arguments& low,
                         const Arguments& high, double work, double reach) {
  const std::size_t n = visited.size(), width = low.size();
  if (n == 0) return {};
  const auto count =
      static_cast<std::size_t>(std::min(kLeastPoints + work / kWorkPerPoint, kMostPoints));
  std::set<std::size_t> chosen;
  for (std::size_t k = 0; k < n; k += 1 + n / count) chosen.insert(k);
  Arguments from = low, to = high;
  for (std::size_t i = 0; i < width; ++i) {
    for (Arguments& point : visited)
      point[i] = i ? std::clamp(point[i], low[i], high[i]) : point[i];
    const std::size_t least = least_by(visited, [&](auto& point) { return point[i]; });
    const std::size_t most = least_by(visited, [&](auto& point) { return -point[i]; });
    if (i < kRanged) chosen.insert({least, most});
    const double a = visited[least][i], b = visited[most][i];
    const double beyond = reach * (b > a ? b - a : std::abs(b) + 1);
    if (i) from[i] = std::max(a - beyond, low[i]), to[i] = std::min(b + beyond, high[i]);
  }
  Points found;
  for (const std::size_t k : chosen) found.push_back(visited[k]);
  if (sides.empty()) return found;

  const auto effort =
      std::min(kLeastEffort + static_cast<std::size_t>(std::cbrt(work) / 2), kMostEffort);
  // A condition such as int(t) == 5 has no slope. Every first part of these times is spread evenly.
  const bool timed = std::any_of(sides.begin(), sides.end(), [](Expr e) { return e.node().timed; });
  for (std::size_t k = 0; timed && k < kTimesPerEffort * effort; ++k) {
    visited.push_back(visited[k % n]);
    visited.back()[0] = low[0] + (high[0] - low[0]) * std::fmod((k + 1) * 0.6180339887498949, 1);
  }
  add_branches(sides, std::move(visited), from, to, effort, found);
  return found;
}

}  // namespace levysde
