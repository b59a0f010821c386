#include "levysde/engine/brownian_tree.hpp"

#include <cmath>
#include <utility>

#include "levysde/noise/gaussian.hpp"
#include "levysde/solver/substep.hpp"

namespace levysde {
namespace {

// The seed's own counter is full, so substeps take another key.
constexpr std::uint64_t kSubstepKey = 0x5375627374657073;
constexpr int kExponentOfOne = 1023;

double half_to_the(int depth) {
  return bit_cast<double>(static_cast<std::uint64_t>(kExponentOfOne - depth) << 52);
}

int depth_of(double power_of_two) {
  return kExponentOfOne - static_cast<int>(bit_cast<std::uint64_t>(power_of_two) >> 52);
}

// Through a signed number, which takes one instruction.
std::uint64_t whole_part(double value) {
  return static_cast<std::uint64_t>(static_cast<std::int64_t>(value));
}

bool is_on_the_finest_grid(double point) {
  return point >= 2 && point == static_cast<double>(static_cast<std::int64_t>(point) & ~1);
}

}  // namespace

BrownianTree::BrownianTree(const Problem& problem, const Plan& plan, std::size_t stride)
    : problem_(problem),
      stride_(stride),
      columns_(plan.n_brownian),
      n_uniforms_(plan.n_uniforms),
      normal_(gaussian_table()),
      uniform_(uniform_source()),
      places_(stride),
      pending_(columns_ * stride),
      splits_(stride + 1),
      sites_(kMaxRequest),
      draws_((columns_ + 1) * kMaxRequest),
      finest_(2 * columns_ * kMaxRequest) {}

void BrownianTree::start(const Block& block, std::uint64_t first, std::uint64_t length) {
  deviation_ = std::sqrt(problem_.grid.dt() * static_cast<double>(length) / 8);
  block_ = &block;
  first_ = first;
  length_ = static_cast<double>(length);
  is_placed_ = false;
}

// Philox does the mixing, so this need only keep the points apart.
std::uint64_t BrownianTree::site(std::uint32_t origin, double point) const {
  const auto whole = static_cast<std::int64_t>(point);
  const std::uint64_t part = bit_cast<std::uint64_t>(point - static_cast<double>(whole));
  return block_->paths[origin] + (first_ + whole_part(point)) * 0x9e3779b97f4a7c15 +
         (part ^ part >> 32) * 0xbf58476d1ce4e5b9;
}

void BrownianTree::halve(double* dB, double* rest) {
  if (columns_ == 0) return;
  for (std::uint32_t lane = 0; lane < block_->count; ++lane) splits_[lane] = {0, lane, lane, 0, 1};
  descend(dB, block_->count, 1);
  std::copy_n(pending_.data(), columns_ * stride_, rest);
}

// Lanes go their own ways, so a branch here would be missed half the time.
void BrownianTree::follow(const Frame& frame, const std::uint32_t* lanes, std::size_t count,
                          const std::uint32_t* origins) {
  if (columns_ == 0) return;
  if (!std::exchange(is_placed_, true)) std::fill_n(places_.begin(), block_->count, Place{0, 0});
  const double* const indices = frame[Row{Input::substep, kSubstepIndex}];
  const double* const widths = frame[Row{Input::substep, kSubstepWidth}];
  double* const dB = frame[Row{Input::dB, 0}];
  const std::size_t stride = stride_, size = columns_ * stride;
  std::size_t n_splits = 0;
  int deepest = 0;
  for (std::size_t k = 0; k < count; ++k) {
    const std::uint32_t lane = lanes[k], origin = origins ? origins[lane] : lane;
    const Place wanted{indices[lane] * widths[lane], depth_of(widths[lane])};
    const Place was = std::exchange(places_[origin], wanted);
    // A lane that has moved on is at the start of a second half, whose increment is pending.
    const int moved = wanted.position > was.position;
    const int climb = __builtin_ctzll(whole_part(indices[lane]) | std::uint64_t{1} << 62);
    const int depth = was.depth + moved * (wanted.depth - climb - was.depth);
    const double* const sources[] = {
        dB + lane, &pending_[static_cast<std::size_t>(moved * (depth - 1)) * size + origin]};
    for (std::size_t at = 0; at < size; at += stride) dB[at + lane] = sources[moved][at];
    splits_[n_splits] = {wanted.position, lane, origin, depth, wanted.depth};
    n_splits += depth < wanted.depth;
    deepest = std::max(deepest, wanted.depth);
  }
  descend(dB, n_splits, deepest);
}

// Halves the listed parts again and again, keeping the first half, until each is at its goal.
void BrownianTree::descend(double* dB, std::size_t count, int deepest) {
  while (roots_.size() < static_cast<std::size_t>(deepest)) {
    roots_.push_back(std::sqrt(half_to_the(static_cast<int>(roots_.size()))));
    pending_.resize(roots_.size() * columns_ * stride_);
  }
  while (count > 0) {
    for (std::size_t first = 0; first < count; first += kMaxRequest)
      split(dB, &splits_[first], std::min(kMaxRequest, count - first));
    std::size_t kept = 0;
    for (std::size_t k = 0; k < count; ++k) {
      Split part = splits_[k];
      ++part.depth;
      splits_[kept] = part;
      kept += part.depth < part.goal;
    }
    count = kept;
  }
}

double BrownianTree::midpoint(const Split& part) const {
  return (part.position + half_to_the(part.depth + 1)) * length_;
}

void BrownianTree::split(double* dB, const Split* parts, std::size_t count) {
  for (std::size_t k = 0; k < count; ++k) sites_[k] = site(parts[k].origin, midpoint(parts[k]));
  Stream stream{problem_.key ^ kSubstepKey, Purpose::brownian, problem_.ensemble};
  for (; 2 * stream.column < columns_; ++stream.column) {
    double* const out = &draws_[2 * stream.column * kMaxRequest];
    normal_.draw({stream, sites_.data(), count, 0, out, out + kMaxRequest, 0, nullptr});
  }
  const bool is_coarse = length_ > 2 && first_ % 2 == 0;
  if (is_coarse) add_finest_increments(parts, count);
  const std::size_t size = columns_ * stride_;
  const double deviation = deviation_;
  for (std::size_t j = 0; j < columns_; ++j) {
    double *const increments = dB + j * stride_, *const pending = &pending_[j * stride_];
    for (std::size_t k = 0; k < count; ++k) {
      const Split& part = parts[k];
      const double whole = increments[part.lane], draw = draws_[j * kMaxRequest + k];
      const double first = is_coarse && is_on_the_finest_grid(midpoint(part))
                               ? draw
                               : 0.5 * whole + deviation * roots_[part.depth] * draw;
      pending[static_cast<std::size_t>(part.depth) * size + part.origin] = whole - first;
      increments[part.lane] = first;
    }
  }
}

// For the splits at points of the finest grid. Drawing again is cheaper than keeping them all.
void BrownianTree::add_finest_increments(const Split* parts, std::size_t n_parts) {
  std::array<std::pair<std::size_t, std::uint64_t>, kMaxRequest> wanted;  // the split, and the step
  const std::uint64_t first_step = first_ / 2;
  std::size_t count = 0;
  const auto add = [&] {
    double* const halves[] = {finest_.data(), finest_.data() + columns_ * kMaxRequest};
    problem_.brownian.fill({{problem_.key, Purpose::brownian, problem_.ensemble},
                            sites_.data(),
                            count,
                            first_step / 2,
                            halves[0],
                            halves[1],
                            kMaxRequest,
                            nullptr},
                           block_->first_path);
    for (std::size_t at = 0; at < columns_ * kMaxRequest; at += kMaxRequest) {
      for (std::size_t i = 0; i < count; ++i)
        draws_[at + wanted[i].first] += halves[wanted[i].second % 2][at + i];
    }
    count = 0;
  };
  for (std::size_t k = 0; k < n_parts; ++k) {
    if (!is_on_the_finest_grid(midpoint(parts[k]))) continue;
    for (std::size_t j = 0; j < columns_; ++j) draws_[j * kMaxRequest + k] = 0;
    const std::uint64_t end = first_step + whole_part(midpoint(parts[k])) / 2;
    for (std::uint64_t step = first_step + whole_part(parts[k].position * length_) / 2; step < end;
         ++step) {
      sites_[count] = pairs_ahead(block_->paths[parts[k].origin], step / 2 - first_step / 2);
      wanted[count] = {k, step};
      if (++count == kMaxRequest) add();
    }
  }
  if (count > 0) add();
}

void BrownianTree::draw_uniforms(const Frame& frame, const std::uint32_t* origins) {
  const double* const indices = frame[Row{Input::substep, kSubstepIndex}];
  const double* const widths = frame[Row{Input::substep, kSubstepWidth}];
  for (std::size_t first = 0; n_uniforms_ > 0 && first < frame.count; first += kMaxRequest) {
    const std::size_t count = std::min(kMaxRequest, frame.count - first);
    for (std::size_t k = 0, lane = first; k < count; ++k, ++lane) {
      const double middle = (indices[lane] + 0.5) * widths[lane];  // anything, in a failed lane
      sites_[k] = site(origins ? origins[lane] : static_cast<std::uint32_t>(lane),
                       middle >= 0 && middle < 1 ? middle * length_ : 0);
    }
    Stream stream{problem_.key ^ kSubstepKey, Purpose::bridge, problem_.ensemble};
    for (; 2 * stream.column < n_uniforms_; ++stream.column) {
      double* const out = frame[Row{Input::uniform, 2 * stream.column}] + first;
      uniform_->draw({stream, sites_.data(), count, 0, out, out + stride_, 0, nullptr});
    }
  }
}

}  // namespace levysde
