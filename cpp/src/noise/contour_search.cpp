#include "levysde/noise/contour_search.hpp"

#include <algorithm>

#include "levysde/noise/quantile_table.hpp"

namespace levysde {
namespace {

constexpr double kWidestAngle = 0.38;  // half the cone of a Gaussian, the narrowest in common use
constexpr int kMostHalvings = 4;

// Counted in nodes visited, about a second's worth. A clock would make the outcome vary.
constexpr double kMostWork = 1e8, kWorkPerNewNode = 40;

}  // namespace

ContourSearch::ContourSearch(Exponent exponent, const Band& band)
    : exponent_(std::move(exponent)), band_(band) {
  const double edge = exponent_.right;
  if (edge == 0) return;
  // Geometric at first, then crowding towards the edge of the strip.
  std::vector<Complex> values;
  const double first = std::min({band.scale, edge, std::max(exponent_.left, band.scale)}) / 8;
  for (double g = first; g < std::min(64 * edge, 1e3 * band.high); g *= kRootTwo) {
    const double s = g / (1 + g / edge);
    ladder_.push_back({s, 0});
    values.emplace_back(s * 1e-12, -s);
  }
  exponent_.evaluate(values);
  for (std::size_t i = 0; i < values.size(); ++i) ladder_[i].k = values[i].real();
}

// exp(K(s) - s x) bounds the terms, and at the saddle point it is close to the tail itself.
std::optional<ContourSearch::Apex> ContourSearch::best_apex(double low, double high) const {
  double at_low = kInfinity, at_high = kInfinity, least = kInfinity;
  for (const Apex& apex : ladder_) {
    at_low = std::min(at_low, apex.k - apex.s * low);
    at_high = std::min(at_high, apex.k - apex.s * high);
  }
  std::optional<Apex> best;
  for (const Apex& apex : ladder_) {
    const double excess = apex.k - std::min(apex.s * low + at_low, apex.s * high + at_high);
    if (excess < least) best = apex, least = excess;
  }
  return best;
}

std::optional<TailSum> ContourSearch::sum(const Choice& choice, double low, double high) {
  const auto [entry, is_new] = contours_.try_emplace({choice.apex, choice.angle}, exponent_, band_,
                                                     choice.apex, choice.angle);
  work_ += entry->second.size() * (is_new ? kWorkPerNewNode : 1);
  if (work_ > kMostWork) throw Refusal("no contour of integration gives the accuracy needed");
  return entry->second.sum(low, high, choice.subtracted);
}

void ContourSearch::consider(const Choice& choice, double low, double high, double floor,
                             Result& best) {
  if (choice.subtracted && (low <= 0 || choice.angle < 0)) return;
  std::optional<TailSum> first = sum(choice, low, high), second;
  if (!first) return;
  double error = 0;
  for (const double x : {high, low, (low + high) / 2}) {
    const TailSum::Value value = (*first)(x);
    const double size = std::max(value.tail, floor);
    if (!(size > 0 && value.error < best.error * size && value.error < size)) return;
    if (!second) second = sum({choice.apex, 0.8 * choice.angle, choice.subtracted}, low, high);
    if (!second) return;
    const double here = (value.error + std::abs(value.tail - (*second)(x).tail)) / size;
    if (!(here < best.error)) return;
    error = std::max(error, here);
  }
  best = {std::move(first), error};
  last_ = choice;
}

ContourSearch::Result ContourSearch::find(double low, double high, double goal, bool thorough,
                                          double floor) {
  Result best;
  if (last_) consider(Choice(*last_), low, high, floor, best);
  if (best.error <= goal) return best;
  const std::optional<Apex> apex = best_apex(low, high);
  const bool far = low * band_.scale > 1;
  for (int halvings = 0; halvings <= (thorough ? kMostHalvings : usual_halvings_); ++halvings) {
    const double angle = std::ldexp(std::min(kWidestAngle, exponent_.cone), -halvings);
    const double toward = high < 0 ? -angle : angle;
    std::vector<Choice> choices{{0, toward, far}};
    if (apex) {
      choices.push_back({apex->s, toward, low > 0 && apex->k < 1});
      choices.push_back({apex->s, -toward, false});
    }
    choices.push_back({0, toward, !far});
    choices.push_back({0, -toward, false});
    const double before = best.error;
    for (const Choice& choice : choices) {
      consider(choice, low, high, floor, best);
      if (best.error <= goal) break;
    }
    if (best.error < before / 10) usual_halvings_ = std::max(usual_halvings_, halvings);
    // Where a narrower angle gains nothing, the error comes from rounding.
    if (best.error <= goal || (halvings > 0 && best.error < 1e-3 && best.error > before / 10))
      break;
  }
  return best;
}

}  // namespace levysde
