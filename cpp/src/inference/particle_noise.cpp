#include "levysde/inference/particle_noise.hpp"

#include <cmath>

namespace levysde {
namespace {

// Of the size aimed at. The range is wide, since the drift takes back a part that varies.
constexpr double kShortestAimed = 0.6, kLongestAimed = 1.4;
constexpr double kGolden = 0.6180339887498949;  // its multiples spread evenly, modulo 1

class QuickNormals final : public Source {
 public:
  explicit QuickNormals(double scale) : scale_(scale) {}
  void draw(const Request& request) const override {
    kernels().quick_normals(kernels().bits_of_path(request.stream, 0, 0, 0)[0], request.paths,
                            request.count, request.pair, scale_, {request.even, request.odd});
  }

 private:
  double scale_;
};

// Some of a tail's sizes, and the share of the jumps that is spread evenly over them.
struct SizeRange {
  std::size_t cut;
  double first, count, share;
};

}  // namespace

SourcePtr quick_normal_source(double standard_deviation) {
  return std::make_shared<QuickNormals>(standard_deviation);
}

AimedJumps::AimedJumps(std::vector<SourcePtr> sources, std::vector<JumpTail> tails,
                       std::size_t n_particles)
    : plain_(std::move(sources)), tails_(std::move(tails)), jumps_(n_particles) {}

void AimedJumps::aim(const Aim& aim, std::uint64_t first_step, std::uint64_t n_steps,
                     double* log_weights, std::mt19937_64& bits) {
  const auto steps = static_cast<double>(n_steps);
  cuts_ = cut_tails(tails_, aim.share / steps);
  first_step_ = first_step, end_step_ = first_step + n_steps, log_weights_ = log_weights;
  std::fill(jumps_.begin(), jumps_.end(), Jump{~std::uint64_t{0}, kNaN, kNaN, 0});
  if (cuts_.empty()) return;

  std::vector<SizeRange> ranges;
  SizeRange aimed{};
  for (std::size_t j = 0; j < cuts_.size(); ++j) {
    const auto& [tail, first, threshold] = cuts_[j];
    const auto begin = tail->sizes.begin(), from = begin + first, end = tail->sizes.end();
    ranges.push_back({j, double(first), double(end - from), 1.0 / cuts_.size()});
    if (tail->column != aim.column || !(tail->sign * aim.size >= 0)) continue;
    const auto low = std::lower_bound(from, end, kShortestAimed * std::abs(aim.size));
    const auto high = std::upper_bound(from, end, kLongestAimed * std::abs(aim.size));
    if (high > low) aimed = {j, double(low - begin), double(high - low), 0.5};
  }
  for (SizeRange& range : ranges) range.share *= 1 - aimed.share;
  if (aimed.share > 0) ranges.push_back(aimed);

  // Each particle gets a stratum, in an order that is new each time: or those that have just made
  // one jump would all be dealt the same again.
  std::vector<std::size_t> order(jumps_.size());
  for (std::size_t k = 0; k < order.size(); ++k) {
    const auto other = static_cast<std::size_t>(to_uniform(bits()) * static_cast<double>(k + 1));
    order[k] = order[other], order[other] = k;
  }
  const double shift = to_uniform(bits()), delay = to_uniform(bits());
  const double rest = -std::log1p(-aim.share);
  for (std::size_t stratum = 0; stratum < order.size(); ++stratum) {
    const std::size_t i = order[stratum];
    double u = (double(stratum) + shift) / (double(order.size()) * aim.share);
    auto range = ranges.begin();
    for (; range != ranges.end() && u >= range->share; ++range) u -= range->share;
    if (range == ranges.end()) {
      log_weights[i] += rest;
      continue;
    }
    const JumpTail& tail = *cuts_[range->cut].tail;
    const double at = range->first + u / range->share * range->count;
    const std::size_t last = tail.sizes.size() - 1, k = std::min(std::size_t(at), last);
    const bool is_aimed = range->cut == aimed.cut && k >= aimed.first &&
                          static_cast<double>(k) < aimed.first + aimed.count;
    const double often = ranges[range->cut].share / ranges[range->cut].count +
                         (is_aimed ? aimed.share / aimed.count : 0);
    log_weights[i] += std::log(tail.chance(k) * steps / (often * aim.share));
    // Each size stands for a cell around it, and a precise observation can lie between two.
    const double place = std::clamp(at - 0.5, double(cuts_[range->cut].first), double(last));
    const double below = tail.sizes[std::size_t(place)], above = tail.sizes[std::ceil(place)];
    const double size = below + (place - std::floor(place)) * (above - below);
    const double when = delay + kGolden * double(stratum);
    const auto step = first_step + static_cast<std::uint64_t>((when - std::floor(when)) * steps);
    jumps_[i] = {step * cuts_.size() + range->cut, double(tail.column),
                 tail.sign < 0 ? -size : size,
                 static_cast<std::uint32_t>(tail.dim > 1 ? bits() : 0)};
  }
}

void AimedJumps::draw(const Request& request) const {
  plain_.fill(request, 0);
  if (2 * request.pair >= end_step_) return;
  for (std::size_t lane = 0; lane < request.count; ++lane) {
    const std::uint64_t site = request.paths[lane], i = site % kMaxPaths % jumps_.size();
    for (const int odd : {0, 1}) {
      const std::uint64_t step = 2 * (request.pair + site / kMaxPaths) + odd;
      if (step < first_step_ || step >= end_step_) continue;
      double* const increment = (odd ? request.odd : request.even) + lane;
      std::uint64_t place = step * cuts_.size();
      for (const CutTail& cut : cuts_) {
        if (place == jumps_[i].place)
          cut.tail->add(std::abs(jumps_[i].size), jumps_[i].seed, increment, request.stride);
        if (place++ < jumps_[i].place && cut.is_passed(increment, request.stride))
          log_weights_[i] = -kInfinity;
      }
    }
  }
}

}  // namespace levysde
