#include "levysde/inference/particle_filter.hpp"

#include <cmath>
#include <numeric>
#include <stdexcept>

namespace levysde {
namespace {

// Sums are taken chunk by chunk in a fixed order, so that threads don't change the bits.
constexpr std::size_t kChunk = 256, kCallbackChunk = 4096;
constexpr std::size_t kChunksForAThread = 8;
constexpr std::size_t kWorkRows = 3;
constexpr double kResampleBelow = 0.5;  // the effective size, as a share of the particles
constexpr std::size_t kFamilies = 32;
constexpr double kFamiliesApart = 0.5 / kFamilies;  // a variance at which they are formed anew

std::size_t chunk_for(std::size_t size, bool calls_back) {
  std::size_t chunk = 2 * kWidestPacket;
  while (chunk < std::min(size, calls_back ? kCallbackChunk : kChunk)) chunk *= 2;
  return chunk;
}

// Reduces a power of two of values by halving, so that each addition is a whole packet's.
double fold(Op op, const double* values, std::size_t count, double* work) {
  const Kernel kernel = kernel_for(op, 0);
  for (; count > kWidestPacket; count /= 2, values = work)
    kernel(work, values, values + count / 2, nullptr, count / 2);
  return op == Op::add ? std::accumulate(values, values + count, 0.0)
                       : *std::max_element(values, values + count);
}

std::size_t family_end(std::size_t family, std::size_t size) {
  return (family + 1) * size / kFamilies;
}

// Chan and Lai (2013): the variance of a log-likelihood shows in how far the shares of the
// descendants of equal families have moved apart.
template <class ShareBelow>
double spread_of_families(std::size_t size, ShareBelow share_below) {
  double sum = 0, before = 0;
  for (std::size_t k = 0; k < kFamilies; ++k) {
    const double gain = share_below(k) - static_cast<double>(family_end(k, size)) / size;
    sum += (gain - before) * (gain - before);
    before = gain;
  }
  return sum * kFamilies / (kFamilies - 1);
}

}  // namespace

ParticleFilter::ParticleFilter(std::vector<Run*> runs, std::vector<Leg> legs,
                               const Evaluator& formulae, FilterRows rows, std::size_t threads)
    : runs_(std::move(runs)),
      legs_(std::move(legs)),
      formulae_(formulae),
      rows_(rows),
      size_(runs_.at(0)->n_paths()),
      dim_(runs_[0]->dim()),
      chunk_(chunk_for(size_, formulae.calls_back())),
      stride_((size_ + chunk_ - 1) / chunk_ * chunk_),
      threads_(std::clamp<std::size_t>(stride_ / chunk_ / kChunksForAThread, 1,
                                       formulae.calls_back() ? 1 : threads)),
      log_total_(std::log(static_cast<double>(size_))),
      states_(n_rows() * stride_),
      previous_(dim_ * stride_),
      log_weights_(stride_, -kInfinity),
      weights_(stride_),
      scratch_(threads_ * (formulae.scratch_rows() + kWorkRows) * chunk_),
      rows_in_scratch_(threads_, rows.count),
      parents_(size_),
      sums_(stride_ / chunk_),
      shares_(sums_.size()),
      moments_(sums_.size() * 2 * dim_) {
  if (formulae.n_outputs() != 1 + dim_ || formulae.n_leaves() < 2 * dim_)
    throw std::invalid_argument("the formulae don't fit the state");
  std::fill_n(log_weights_.begin(), size_, 0.0);
  for (std::size_t k = 0; k < kFamilies; ++k) families_.push_back(family_end(k, size_));
  for (const Aligned<double>* states : {&states_, &previous_}) {
    for (std::size_t i = 0; i < dim_; ++i) leaves_.push_back({&(*states)[i * stride_], false});
  }
  leaves_.resize(formulae.n_leaves(), {nullptr, true});
  for (const Leg& leg : legs_) {
    if (leg.steps == 1) runs_.at(leg.run)->expect_single_steps();
  }
  runs_[0]->advance(runs_[0]->step());
  runs_[0]->copy_states({states_.data(), {size_, 1, n_rows()}, {1, 0, std::ptrdiff_t(stride_)}});
}

void ParticleFilter::advance(std::size_t last) {
  for (bool usual = true; usual && row_ < std::min(last, rows_.count); ++row_) {
    resampled_ = crowded_ && !std::isnan(rows_.uniforms[row_]);
    if (resampled_) resample();
    move();
    const std::size_t n_values = leaves_.size() - 2 * dim_;
    for (std::size_t j = 0; j < n_values; ++j)
      leaves_[2 * dim_ + j].data = rows_.values + row_ * n_values + j;
    runs_[holder_]->pool().for_each(sums_.size(), threads_,
                                    [&](std::size_t thread, std::size_t k) { weigh(thread, k); });
    summarise();
    const double* const summary = rows_.summaries + row_ * (kSummaries + 2 * dim_);
    usual = std::isfinite(summary[kLogLikelihood]) && summary[kLostWeight] == 0;
    check_interrupt();
  }
}

void ParticleFilter::move() {
  const std::int64_t* parents = resampled_ ? parents_.data() : nullptr;
  for (std::size_t i = 0; i < dim_; ++i) {
    if (!formulae_.reads(dim_ + i)) continue;
    const double* const from = &states_[i * stride_];
    double* const to = &previous_[i * stride_];
    if (!parents) std::copy_n(from, size_, to);
    for (std::size_t k = 0; parents && k < size_; ++k) to[k] = from[parents[k]];
  }
  const std::array shape{size_, std::size_t{1}, n_rows()};
  const std::array<std::ptrdiff_t, 3> strides{1, 0, static_cast<std::ptrdiff_t>(stride_)};
  for (; leg_ < legs_.size() && legs_[leg_].row == row_; ++leg_, parents = nullptr) {
    const Leg& leg = legs_[leg_];
    Run& run = *runs_.at(leg.run);
    if (parents || leg.run != holder_) run.adopt({states_.data(), shape, strides}, parents);
    holder_ = leg.run;
    run.set_time(leg.start);
    run.advance(run.step() + leg.steps);
    run.copy_states({states_.data(), shape, strides});
  }
  if (parents) throw std::invalid_argument("each row after the first needs a leg");
}

void ParticleFilter::weigh(std::size_t thread, std::size_t chunk) {
  const std::size_t first = chunk * chunk_, n = chunk_, used = std::min(size_ - first, n);
  double* const valid = &scratch_[thread * (formulae_.scratch_rows() + kWorkRows) * n];
  double *const work = valid + n, *const more = work + n;
  const bool is_new = std::exchange(rows_in_scratch_[thread], row_) != row_;
  double* const density = formulae_.run_part(leaves_, first, used, n, more + n, is_new);

  // A particle that has failed, or at which the observation has no law, is lost.
  double *const logs = &log_weights_[first], *const weights = &weights_[first];
  const double zero = 0, never = -kInfinity;
  Sums& sums = sums_[chunk] = {never, 0, 0, 0};
  kernel_for(Op::madd, 0b010)(density, &states_[first], &zero, density, n);
  kernel_for(Op::equal, 0)(valid, density, density, nullptr, n);
  std::fill(valid + used, valid + n, 0.0);
  const bool whole = fold(Op::add, valid, n, work) == static_cast<double>(used);
  std::fill(density + used, density + n, never);
  for (std::size_t i = 1; i <= dim_; ++i)
    std::fill(density + i * n + used, density + i * n + n, 0.0);
  for (std::size_t k = 0; !whole && k < used; ++k) {
    if (valid[k] > 0) continue;
    sums.lost += logs[k] > never ? std::exp(logs[k] - log_total_) : 0;
    density[k] = never;
    for (std::size_t i = 0; i < dim_; ++i) density[(1 + i) * n + k] = 0;
  }
  add_rows(logs, logs, density, n);
  sums.top = fold(Op::maximum, logs, n, work);
  if (!std::isfinite(sums.top)) return void(std::fill_n(weights, n, 0.0));

  const Kernel multiply = kernel_for(Op::multiply, 0), less = kernel_for(Op::subtract, 0b010);
  const auto weighted = [&](const double* values) {
    multiply(work, weights, values, nullptr, n);
    return fold(Op::add, work, n, work);
  };
  less(weights, logs, &sums.top, nullptr, n);
  kernel_for(Op::exp, 0)(weights, weights, nullptr, nullptr, n);
  sums.weight = fold(Op::add, weights, n, work);
  sums.square = weighted(weights);
  for (std::size_t i = 0; i < dim_; ++i) {
    double* const moments = &moments_[2 * (chunk * dim_ + i)];
    const double* const x = density + (1 + i) * n;
    moments[0] = weighted(x) / sums.weight;
    less(more, x, moments, nullptr, n);
    multiply(work, weights, more, nullptr, n);  // first, since a square may overflow at weight 0
    multiply(work, work, more, nullptr, n);
    moments[1] = fold(Op::add, work, n, work);
  }
}

void ParticleFilter::summarise() {
  double* const summary = rows_.summaries + row_ * (kSummaries + 2 * dim_);
  double top = -kInfinity, total = 0, square = 0, lost = 0;
  for (const Sums& sums : sums_) top = std::max(top, sums.top), lost += sums.lost;
  summary[kLogLikelihood] = top, summary[kLostWeight] = lost;
  if (!std::isfinite(top)) return;
  for (std::size_t k = 0; k < sums_.size(); ++k)
    total += (shares_[k] = std::exp(sums_[k].top - top)) * sums_[k].weight;
  for (std::size_t k = 0; k < sums_.size(); ++k) {
    shares_[k] /= total;
    square += shares_[k] * shares_[k] * sums_[k].square;
  }
  summary[kLogLikelihood] = top + std::log(total) - log_total_;
  summary[kEffectiveSize] = 1 / square;
  log_total_ = top + std::log(total);
  crowded_ = 1 / square < kResampleBelow * static_cast<double>(size_);
  for (std::size_t i = 0; i < dim_; ++i) {
    double mean = 0, variance = 0;
    for (std::size_t k = 0; k < sums_.size(); ++k) {
      if (shares_[k] > 0) mean += shares_[k] * sums_[k].weight * moments_[2 * (k * dim_ + i)];
    }
    for (std::size_t k = 0; k < sums_.size(); ++k) {
      const double *const moments = &moments_[2 * (k * dim_ + i)], gap = moments[0] - mean;
      if (shares_[k] > 0) variance += shares_[k] * (moments[1] + sums_[k].weight * gap * gap);
    }
    summary[kSummaries + i] = mean, summary[kSummaries + dim_ + i] = variance;
  }
}

// Systematic. Each particle marks the place of its first copy, where the next overwrites it if it
// has none, and a running maximum fills the gaps: neither loop has a branch to mispredict.
void ParticleFilter::resample() {
  std::fill(parents_.begin(), parents_.end(), 0);
  const auto last = static_cast<std::int64_t>(size_ - 1);
  std::int64_t end = last + 1;
  while (end > 1 && !(weights_[end - 1] * shares_[(end - 1) / chunk_] > 0)) --end;
  double place = rows_.uniforms[row_];
  std::int64_t k = 0;
  for (std::size_t chunk = 0; k < end; ++chunk) {
    const double copies = shares_[chunk] * static_cast<double>(size_);
    const auto stop = std::min(end, static_cast<std::int64_t>((chunk + 1) * chunk_));
    for (; k < stop; place += copies * weights_[k++]) {
      if (static_cast<std::int64_t>(place) > last) break;
      parents_[static_cast<std::int64_t>(place)] = k;
    }
    if (k < stop) break;
  }
  std::int64_t parent = 0;
  for (std::int64_t& mark : parents_) mark = parent = std::max(parent, mark);
  std::fill_n(log_weights_.begin(), size_, 0.0);
  log_total_ = std::log(static_cast<double>(size_));
  regroup();
}

// Copies keep the order of their parents, so a family stays a range.
void ParticleFilter::regroup() {
  for (std::size_t& end : families_) {
    end = std::lower_bound(parents_.begin(), parents_.end(), static_cast<std::int64_t>(end)) -
          parents_.begin();
  }
  const double spread = spread_of_families(
      size_, [&](std::size_t k) { return static_cast<double>(families_[k]) / size_; });
  if (spread < kFamiliesApart) return;
  variance_ += spread;
  for (std::size_t k = 0; k < kFamilies; ++k) families_[k] = family_end(k, size_);
}

double ParticleFilter::variance() const {
  double below = 0;
  std::size_t next = 0;
  return variance_ + spread_of_families(size_, [&](std::size_t k) {
           for (; next < families_[k]; ++next) below += shares_[next / chunk_] * weights_[next];
           return below;
         });
}

}  // namespace levysde
