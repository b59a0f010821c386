#include "levysde/engine/large_jumps.hpp"

#include <cmath>

#include "levysde/numbers.hpp"

namespace levysde {
namespace {

constexpr double kForcedForEachNatural = 20;  // so that no forced jump has a factor much above 1

}  // namespace

double JumpTail::chance(std::size_t k) const {
  const double beyond = std::exp(-static_cast<double>(k) * spacing);
  return k + 1 == sizes.size() ? beyond : -beyond * std::expm1(-spacing);
}

void JumpTail::add(double size, std::uint32_t seed, double* increment, std::size_t stride) const {
  double* const own = increment + column * stride;
  if (sign != 0) return void(*own = (whole ? centre : *own) + sign * size);
  // The direction is that of a normal vector, which is drawn twice over so that none is stored.
  const auto normal = [](std::minstd_rand& bits) {
    const auto next = [&] { return static_cast<double>(bits()) / std::minstd_rand::modulus; };
    const double radius = std::sqrt(-2 * std::log(next()));
    return radius * std::cos(2 * kPi * next());
  };
  std::minstd_rand once(seed), again = once;
  double square = 0;
  for (std::size_t j = 0; j < dim; ++j) square += std::pow(normal(once), 2);
  for (std::size_t j = 0; j < dim; ++j) own[j * stride] += size * normal(again) / std::sqrt(square);
}

std::vector<CutTail> cut_tails(const std::vector<JumpTail>& tails, double share) {
  std::vector<CutTail> cuts;
  const double rarity = std::log(kForcedForEachNatural * static_cast<double>(tails.size()) / share);
  for (const JumpTail& tail : tails) {
    const auto& sizes = tail.sizes;
    const auto usual = std::min(static_cast<std::size_t>(rarity / tail.spacing), sizes.size() - 1);
    const double threshold = std::max(sizes[usual], tail.least);
    const auto first = std::upper_bound(sizes.begin(), sizes.end(), threshold) - sizes.begin();
    if (sizes.back() > threshold)
      cuts.push_back({&tail, static_cast<std::size_t>(first), threshold});
  }
  return cuts;
}

LargeJumps::LargeJumps(std::vector<SourcePtr> sources, std::vector<JumpTail> tails,
                       std::uint64_t seed)
    : plain_(std::move(sources)), tails_(std::move(tails)), bits_(seed) {}

void LargeJumps::set_share(double share) {
  forced_ = cut_tails(tails_, share);
  share_ = forced_.empty() ? 0 : share;
}

void LargeJumps::draw(const Request& request) const {
  plain_.fill(request, 0);
  const std::size_t count = request.count, stride = request.stride;
  for (double* const rows : {request.even, request.odd}) {
    double* const factors = rows + plain_.columns() * stride;
    std::fill_n(factors, padded(count), 1 / (1 - share_));
    for (const CutTail& cut : forced_) {
      for (std::size_t lane = 0; lane < count; ++lane) {
        if (cut.is_passed(rows + lane, stride)) factors[lane] = 0;
      }
    }
    if (share_ == 0) continue;
    const double per_lane = std::log1p(-share_);
    const auto gap = [&] { return static_cast<std::size_t>(std::log(uniform()) / per_lane); };
    for (std::size_t lane = gap(); lane < count; lane += 1 + gap()) force(rows + lane, stride);
  }
}

void LargeJumps::force(double* increment, std::size_t stride) const {
  const auto [tail, first, threshold] = forced_[bits_() % forced_.size()];
  const std::size_t n_sizes = tail->sizes.size() - first, k = first + bits_() % n_sizes;
  increment[plain_.columns() * stride] =
      tail->chance(k) * static_cast<double>(n_sizes * forced_.size()) / share_;
  const auto seed = static_cast<std::uint32_t>(tail->sign == 0 ? bits_() : 0);
  tail->add(tail->sizes[k], seed, increment, stride);
}

}  // namespace levysde
