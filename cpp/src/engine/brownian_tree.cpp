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
      sites_(kMaxRequest),
      draws_((columns_ + 1) * kMaxRequest),
      finest_(2 * columns_ * kMaxRequest) {}

void BrownianTree::start(const Block& block, Stretch stretch) {
  deviation_ = std::sqrt(problem_.grid.dt() * static_cast<double>(stretch.length) / 8);
  block_ = &block;
  stretch_ = stretch;
  is_placed_ = false;
}

// Philox does the mixing, so this need only keep the points apart.
std::uint64_t BrownianTree::site(std::uint32_t origin, double point) const {
  const auto whole = static_cast<std::int64_t>(point);
  const std::uint64_t part = bit_cast<std::uint64_t>(point - static_cast<double>(whole));
  return block_->paths[origin] + (stretch_.first + whole_part(point)) * 0x9e3779b97f4a7c15 +
         (part ^ part >> 32) * 0xbf58476d1ce4e5b9;
}

void BrownianTree::halve(double* dB, double* rest) {
  if (columns_ == 0) return;
  for (std::uint32_t lane = 0; lane < block_->count; ++lane) request(dB, lane, lane, 0, 0);
  serve(dB);
  std::copy_n(pending(0), columns_ * stride_, rest);
}

void BrownianTree::follow(const Frame& frame, const std::uint32_t* lanes, std::size_t count,
                          const std::uint32_t* origins) {
  if (columns_ == 0) return;
  if (!std::exchange(is_placed_, true)) std::fill_n(places_.begin(), block_->count, Place{0, 0});
  const double* const indices = frame[Row{Input::substep, kSubstepIndex}];
  const double* const widths = frame[Row{Input::substep, kSubstepWidth}];
  double* const dB = frame[Row{Input::dB, 0}];
  for (std::size_t k = 0; k < count; ++k) {
    const std::uint32_t lane = lanes[k], origin = origins ? origins[lane] : lane;
    const Place wanted{indices[lane] * widths[lane], depth_of(widths[lane])};
    const Place was = std::exchange(places_[origin], wanted);
    int depth = was.depth;
    if (wanted.position != was.position) {  // it lies at the start of a second half
      const std::uint64_t index = whole_part(indices[lane]);
      depth =
          wanted.depth + depth_of(static_cast<double>(static_cast<std::int64_t>(index & -index)));
      const double* const waiting = pending(depth - 1) + origin;
      for (std::size_t at = 0; at < columns_ * stride_; at += stride_) dB[at + lane] = waiting[at];
    }
    for (; depth < wanted.depth; ++depth) request(dB, lane, origin, wanted.position, depth);
  }
  serve(dB);
}

void BrownianTree::request(double* dB, std::uint32_t lane, std::uint32_t origin, double position,
                           int depth) {
  const auto length = static_cast<double>(static_cast<std::int64_t>(stretch_.length));
  while (roots_.size() <= static_cast<std::size_t>(depth)) {
    roots_.push_back(std::sqrt(half_to_the(static_cast<int>(roots_.size()))));
    pending_.resize(roots_.size() * columns_ * stride_);
  }
  const double middle = (position + half_to_the(depth + 1)) * length;
  sites_[n_splits_] = site(origin, middle);
  splits_[n_splits_] = {lane, origin, depth, position * length, middle};
  if (++n_splits_ == kMaxRequest) serve(dB);
}

void BrownianTree::serve(double* dB) {
  if (n_splits_ == 0) return;
  Stream stream{problem_.key ^ kSubstepKey, Purpose::brownian, problem_.ensemble};
  for (; 2 * stream.column < columns_; ++stream.column) {
    double* const out = &draws_[2 * stream.column * kMaxRequest];
    normal_.draw({stream, sites_.data(), n_splits_, 0, out, out + kMaxRequest, 0, nullptr});
  }
  const bool is_coarse = stretch_.length > 2 && stretch_.first % 2 == 0;
  if (is_coarse) add_finest_increments();
  for (std::size_t j = 0; j < columns_; ++j) {
    for (std::size_t k = 0; k < n_splits_; ++k) {
      const Split& split = splits_[k];
      double& increment = dB[j * stride_ + split.lane];
      const double draw = draws_[j * kMaxRequest + k];
      const double first = is_coarse && is_on_the_finest_grid(split.to)
                               ? draw
                               : 0.5 * increment + deviation_ * roots_[split.depth] * draw;
      pending(split.depth)[j * stride_ + split.origin] = increment - first;
      increment = first;
    }
  }
  n_splits_ = 0;
}

// For the splits at points of the finest grid. Drawing again is cheaper than keeping them all.
void BrownianTree::add_finest_increments() {
  std::array<std::pair<std::size_t, std::uint64_t>, kMaxRequest> wanted;  // the split, and the step
  const std::uint64_t first_step = stretch_.first / 2;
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
  for (std::size_t k = 0; k < n_splits_; ++k) {
    const Split& split = splits_[k];
    if (!is_on_the_finest_grid(split.to)) continue;
    for (std::size_t j = 0; j < columns_; ++j) draws_[j * kMaxRequest + k] = 0;
    const std::uint64_t end = first_step + whole_part(split.to) / 2;
    for (std::uint64_t step = first_step + whole_part(split.from) / 2; step < end; ++step) {
      sites_[count] = pairs_ahead(block_->paths[split.origin], step / 2 - first_step / 2);
      wanted[count] = {k, step};
      if (++count == kMaxRequest) add();
    }
  }
  if (count > 0) add();
}

void BrownianTree::draw_uniforms(const Frame& frame, const std::uint32_t* origins) {
  const double* const indices = frame[Row{Input::substep, kSubstepIndex}];
  const double* const widths = frame[Row{Input::substep, kSubstepWidth}];
  const auto length = static_cast<double>(stretch_.length);
  for (std::size_t first = 0; n_uniforms_ > 0 && first < frame.count; first += kMaxRequest) {
    const std::size_t count = std::min(kMaxRequest, frame.count - first);
    for (std::size_t k = 0, lane = first; k < count; ++k, ++lane) {
      const double middle = (indices[lane] + 0.5) * widths[lane];  // anything, in a failed lane
      sites_[k] = site(origins ? origins[lane] : static_cast<std::uint32_t>(lane),
                       middle >= 0 && middle < 1 ? middle * length : 0);
    }
    Stream stream{problem_.key ^ kSubstepKey, Purpose::bridge, problem_.ensemble};
    for (; 2 * stream.column < n_uniforms_; ++stream.column) {
      double* const out = frame[Row{Input::uniform, 2 * stream.column}] + first;
      uniform_->draw({stream, sites_.data(), count, 0, out, out + stride_, 0, nullptr});
    }
  }
}

}  // namespace levysde
