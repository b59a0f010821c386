#include "levysde/inference/particle_filter.hpp"

#include <cmath>
#include <numeric>
#include <stdexcept>

namespace levysde {
namespace {

// Sums are taken chunk by chunk in a fixed order, so that threads don't change the bits.
constexpr std::size_t kChunk = 512, kCallbackChunk = 4096;
constexpr std::size_t kChunksForAThread = 4;
constexpr double kResampleBelow = 0.5;  // the effective size, as a share of the particles
constexpr std::size_t kFamilies = 32;
constexpr double kFamiliesApart = 0.5 / kFamilies;  // a variance at which they are formed anew
// One observation may not tell a jump from an outlier. So, for some rows after one, this share of
// the copies is dealt out regardless of weight.
constexpr double kEvenShare = 0.25;
constexpr std::size_t kRowsInDoubt = 3;

std::size_t chunk_for(std::size_t size, bool calls_back) {
  std::size_t chunk = 2 * kWidestPacket;
  while (chunk < std::min(size, calls_back ? kCallbackChunk : kChunk)) chunk *= 2;
  return chunk;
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

ParticleFilter::ParticleFilter(std::vector<Run*> runs, std::vector<AimedJumps*> jumps,
                               std::vector<Leg> legs, const Evaluator& formulae, FilterRows rows,
                               std::optional<std::uint64_t> seed, std::size_t threads)
    : runs_(std::move(runs)),
      jumps_(std::move(jumps)),
      legs_(std::move(legs)),
      formulae_(formulae),
      rows_(rows),
      resamples_(seed),
      bits_(seed.value_or(0)),
      size_(runs_.at(0)->n_paths()),
      dim_(runs_[0]->dim()),
      chunk_(chunk_for(size_, formulae.calls_back())),
      stride_((size_ + chunk_ - 1) / chunk_ * chunk_),
      threads_(std::clamp<std::size_t>(stride_ / chunk_ / kChunksForAThread, 1,
                                       formulae.calls_back() ? 1 : threads)),
      log_total_(std::log(static_cast<double>(size_))),
      states_(n_rows() * stride_),
      previous_(dim_ * stride_),
      log_priors_(stride_, -kInfinity),
      log_weights_(stride_, -kInfinity),
      weights_(stride_),
      scratch_(threads_ * formulae.scratch_rows() * chunk_),
      rows_in_scratch_(threads_, rows.count),
      parents_(size_),
      sums_(stride_ / chunk_),
      lost_(sums_.size()),
      shares_(sums_.size()),
      moments_(sums_.size() * dim_) {
  if (formulae.n_outputs() != 1 + dim_ || formulae.n_leaves() < 2 * dim_)
    throw std::invalid_argument("the formulae don't fit the state");
  std::fill_n(log_weights_.begin(), size_, 0.0);
  for (std::size_t k = 0; k < kFamilies; ++k) families_.push_back(family_end(k, size_));
  for (const Aligned<double>* states : {&states_, &previous_}) {
    for (std::size_t i = 0; i < dim_; ++i) leaves_.push_back({&(*states)[i * stride_], false});
  }
  leaves_.resize(formulae.n_leaves(), {nullptr, true});
  for (const Leg& leg : legs_) {
    if (leg.steps == 1 && jumps_.empty()) runs_.at(leg.run)->expect_single_steps();
  }
  runs_[0]->advance(runs_[0]->step());
  runs_[0]->copy_states({states_.data(), {size_, 1, n_rows()}, {1, 0, std::ptrdiff_t(stride_)}});
}

void ParticleFilter::advance(std::size_t last) {
  for (bool usual = true; usual && row_ < std::min(last, rows_.count); ++row_) {
    resampled_ = crowded_ && resamples_;
    resampled_ ? resample() : log_priors_.swap(log_weights_);
    const std::size_t first_leg = leg_;
    move();
    const std::size_t n_values = leaves_.size() - 2 * dim_;
    for (std::size_t j = 0; j < n_values; ++j)
      leaves_[2 * dim_ + j].data = rows_.values + row_ * n_values + j;
    runs_[holder_]->pool().for_each(sums_.size(), threads_,
                                    [&](std::size_t thread, std::size_t k) { weigh(thread, k); });
    summarise();
    for (std::size_t k = first_leg; k < leg_; ++k) {
      if (legs_[k].aim.share > 0) note_best_jump(*jumps_[legs_[k].run]);
    }
    usual = std::isfinite(summary()[kLogLikelihood]) && summary()[kLostWeight] == 0;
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
    if (leg.aim.share > 0) {
      jumps_.at(leg.run)->aim(leg.aim, run.step(), leg.steps, log_priors_.data(), bits_);
      if (!std::isnan(leg.aim.size)) in_doubt_until_ = row_ + kRowsInDoubt;
    }
    run.advance(run.step() + leg.steps);
    run.copy_states({states_.data(), shape, strides});
  }
  if (parents) throw std::invalid_argument("each row after the first needs a leg");
  failures_ = runs_[holder_]->n_live() < size_;
}

void ParticleFilter::weigh(std::size_t thread, std::size_t chunk) {
  const std::size_t first = chunk * chunk_, n = chunk_, used = std::min(size_ - first, n);
  double* const scratch = &scratch_[thread * formulae_.scratch_rows() * n];
  const bool is_new = std::exchange(rows_in_scratch_[thread], row_) != row_;
  double* const density = formulae_.run_part(leaves_, first, used, n, scratch, is_new);
  for (std::size_t i = 0; i <= dim_; ++i) std::fill_n(density + i * n + used, n - used, 0.0);
  const double* const priors = &log_priors_[first];
  const auto add_up = [&] {
    double* const weights = &weights_[first];
    const WeightSums sums = kernels().weigh(priors, density, n, &log_weights_[first], weights);
    for (std::size_t i = 0; i < dim_; ++i) {
      moments_[chunk * dim_ + i] =
          kernels().weighted_moments(density + (1 + i) * n, weights, n, sums.weight);
    }
    return sums_[chunk] = sums;
  };
  lost_[chunk] = 0;
  if (!failures_ && !std::isnan(add_up().top)) return;

  // A particle that has failed, or at which the observation has no law, is lost.
  for (std::size_t k = 0; k < used; ++k) {
    if (!std::isnan(priors[k] + density[k] + states_[first + k])) continue;
    lost_[chunk] += std::exp(priors[k] - log_total_);
    density[k] = -kInfinity;
    for (std::size_t i = 0; i < dim_; ++i) density[(1 + i) * n + k] = 0;
  }
  add_up();
}

void ParticleFilter::note_best_jump(const AimedJumps& source) {
  double* const best = summary();
  for (std::size_t i = 0; i < size_; ++i) {
    const auto& jump = source.jumps()[i];
    const double density = log_weights_[i] - log_priors_[i];
    if (std::isnan(jump.size) || !(density > best[kBestDensity])) continue;
    best[kBestDensity] = density, best[kBestColumn] = jump.column, best[kBestSize] = jump.size;
  }
}

void ParticleFilter::summarise() {
  double* const summary = this->summary();
  double top = -kInfinity, total = 0, square = 0;
  for (const WeightSums& sums : sums_) top = std::max(top, sums.top);
  summary[kLogLikelihood] = top, summary[kBestDensity] = -kInfinity;
  summary[kLostWeight] = std::accumulate(lost_.begin(), lost_.end(), 0.0);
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
      if (shares_[k] > 0) mean += shares_[k] * sums_[k].weight * moments_[k * dim_ + i][0];
    }
    for (std::size_t k = 0; k < sums_.size(); ++k) {
      const auto [own, squares] = moments_[k * dim_ + i];
      if (shares_[k] > 0)
        variance += shares_[k] * (squares + sums_[k].weight * (own - mean) * (own - mean));
    }
    summary[kSummaries + i] = mean, summary[kSummaries + dim_ + i] = variance;
  }
}

// Systematic. Each particle marks the place of its first copy, where the next overwrites it if it
// has none, and a running maximum fills the gaps: neither loop has a branch to mispredict.
void ParticleFilter::resample() {
  const bool in_doubt = row_ <= in_doubt_until_;
  double spread = in_doubt ? spread_of_weights() : 0;
  if (in_doubt) favour_the_unlikely();
  std::fill(parents_.begin(), parents_.end(), 0);
  const auto last = static_cast<std::int64_t>(size_ - 1);
  std::int64_t end = last + 1;
  while (end > 1 && !(weights_[end - 1] * shares_[(end - 1) / chunk_] > 0)) --end;
  double place = to_uniform(bits_());
  for (std::int64_t chunk = 0, i = 0; i < end; ++chunk) {
    const double copies = shares_[chunk] * static_cast<double>(size_);
    const auto stop = std::min(end, static_cast<std::int64_t>((chunk + 1) * chunk_));
    for (; i < stop; place += copies * weights_[i++]) {
      if (static_cast<std::int64_t>(place) > last) break;
      parents_[static_cast<std::int64_t>(place)] = i;
    }
    if (i < stop) break;
  }
  std::int64_t parent = 0;
  for (std::int64_t& mark : parents_) mark = parent = std::max(parent, mark);
  std::fill_n(log_priors_.begin(), size_, 0.0);
  for (std::size_t i = 0; in_doubt && i < size_; ++i) log_priors_[i] = log_weights_[parents_[i]];
  log_total_ = std::log(static_cast<double>(size_));

  // Copies keep the order of their parents, so a family stays a range.
  for (std::size_t& limit : families_) {
    limit = std::lower_bound(parents_.begin(), parents_.end(), static_cast<std::int64_t>(limit)) -
            parents_.begin();
  }
  const auto copies_below = [&](std::size_t k) {
    return static_cast<double>(families_[k]) / size_;
  };
  if (!in_doubt) spread = spread_of_families(size_, copies_below);
  if (spread < kFamiliesApart) return;
  variance_ += spread;
  for (std::size_t k = 0; k < kFamilies; ++k) families_[k] = family_end(k, size_);
}

// Turns the weights into the shares of the copies, and the logarithms into those of each copy.
void ParticleFilter::favour_the_unlikely() {
  const auto alive = static_cast<double>(kernels().count_positive(weights_.data(), stride_));
  for (std::size_t chunk = 0; chunk < shares_.size(); ++chunk) {
    double* const weights = &weights_[chunk * chunk_];
    const double own = (1 - kEvenShare) * std::exchange(shares_[chunk], 1);
    for (std::size_t i = 0; i < chunk_; ++i)
      weights[i] = weights[i] > 0 ? own * weights[i] + kEvenShare / alive : 0;
  }
  kernel_for(Op::log, 0)(log_priors_.data(), weights_.data(), nullptr, nullptr, stride_);
  for (std::size_t i = 0; i < size_; ++i) log_weights_[i] -= log_total_ + log_priors_[i];
}

double ParticleFilter::spread_of_weights() const {
  double below = 0;
  std::size_t next = 0;
  return spread_of_families(size_, [&](std::size_t k) {
    for (; next < families_[k]; ++next) below += shares_[next / chunk_] * weights_[next];
    return below;
  });
}

}  // namespace levysde
